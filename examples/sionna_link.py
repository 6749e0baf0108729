"""A 5G LDPC link in Sionna, with its EP detector and with ours. It needs the extra [sionna]."""

import sys

import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Mapper
from sionna.phy.mimo import EPDetector

from unfolded_vamp import MIMODetector

blocks = int(sys.argv[1]) if sys.argv[1:] else 200
streams, bits, snr_db = 8, 4, 15.5

torch.manual_seed(0)
encoder = LDPC5GEncoder(576, 768, bits)
sent = torch.randint(2, (blocks, 576)).float()
x = Mapper("qam", bits)(encoder(sent)).view(blocks, -1, streams)
h = torch.randn(*x.shape, streams, dtype=torch.cfloat)
noise_var = streams / 10 ** (snr_db / 10)
y = (h @ x[..., None])[..., 0] + noise_var**0.5 * torch.randn_like(x)
s = noise_var * torch.eye(streams, dtype=torch.cfloat).expand_as(h)


def wrong_blocks(llr):
    return int((LDPC5GDecoder(encoder)(llr.flatten(1)) != sent).any(1).sum())


detector = EPDetector("bit", bits)
errors = {"Sionna's EP": wrong_blocks(detector(y, h, s))}

detector = MIMODetector(bits)  # the one line that changes
llr = detector(y, h, s)
errors["ours"] = wrong_blocks(llr)

# With feedback, the detector gets what the decoder has added. That decoder clips its input at ±20.
soft_decoder = LDPC5GDecoder(encoder, hard_out=False, return_infobits=False)
for _ in range(2):
    prior = soft_decoder(llr.flatten(1)).view_as(llr) - llr.clamp(-20, 20)
    llr = detector(y, h, s, prior)
errors["ours, three passes"] = wrong_blocks(llr)

for name, count in errors.items():
    print(f"{name}: {count} of {blocks} blocks are wrong")
