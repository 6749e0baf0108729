"""The flags of `unfolded-vamp recover`."""

import argparse
import csv
import re
from typing import NoReturn

from unfolded_vamp.core.errors import InputError

_MASKS = ("fourier", "fourier-centered", "pixels")
_EXAMPLES = """\
examples:
  unfolded-vamp recover A.csv y.csv -o x.csv
  unfolded-vamp recover problem.mat -o x.npy --plot x.png
  unfolded-vamp recover table.xlsx:Sheet2 --y-columns yield --intercept -o x.csv
  unfolded-vamp recover data.npz:Psi data.npz:samples -o x.npz --alphabet=-1,0,1
  unfolded-vamp recover A.npy y.npy --basis db2 --shape 64x64 --plot image.png
  unfolded-vamp recover Phi.npy y.npy --model images --shape 264 264 --blocks -o x.png
  unfolded-vamp recover kernel.png blurred.png --operator convolution --model images -o x.png
  unfolded-vamp recover kspace.cfl --operator multicoil --model images -o x.nii.gz
  unfolded-vamp recover angles.csv sinogram.npy --operator radon --model images -o x.tif
  unfolded-vamp recover A.npy y.npy -o x.npy --model outputs/my-run/checkpoints/best.ckpt
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See unfolded-vamp recover --help.")


def parse(arguments: list[str]) -> argparse.Namespace:
    arguments = list(arguments)
    if "--shape" in arguments:  # its two sides may be two words
        start = arguments.index("--shape") + 1
        if sum(word.isdigit() for word in arguments[start : start + 2]) == 2:
            arguments[start : start + 2] = ["x".join(arguments[start : start + 2])]
    return _parser().parse_intermixed_args(arguments)


def _sides(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\(?\d+( *[x×, ] *\d+)?\)?", text):
        raise argparse.ArgumentTypeError(f"write rows and columns as 128x96, not {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def _names(text: str) -> list[str]:
    return [name.strip() for name in next(csv.reader([text], skipinitialspace=True), [])]


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"write numbers as -1,0,1, not {text!r}") from None


def _number_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _parser() -> _Parser:
    parser = _Parser(
        prog="unfolded-vamp recover",
        description="Estimate a sparse x from y = A x + n. The noise and the sparsity are\n"
        "estimated too. Reads CSV, Excel, NumPy, MATLAB, Octave, HDF5, PyTorch and Matrix\n"
        "Market files, also packed, and BART's. FILE:NAME picks a variable, a sheet or a column.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("A", help="the matrix, or a file with both A and y")
    add("y", nargs="?", help="one or many signals, in rows or in columns")
    add("-o", "--output", help=".npy, .csv, .png, .tif or .nii.gz; .npz or .mat add the variance")
    add("--overwrite", action="store_true", help="replace output files that exist")
    add("--truth", metavar="FILE", help="the true x, to score against")
    add("--plot", metavar="FILE", help="draw the estimate and its uncertainty: .png, .pdf or .svg")
    add("--noise-var", type=_number_or_file, help="the noise variance, or a file of variances")
    add("--rho", type=float, help="the share of non-zeros, if you know it and --variance")
    add("--variance", type=float, help="the variance of the non-zeros, with --rho")
    add("--alphabet", metavar="VALUES", help="the values that x can take, as --alphabet=-1,0,1")
    add("--model", metavar="CKPT", help="a checkpoint, or paper, fast, anytime, images or mimo")
    add("--nonnegative", action="store_true", help="x is known to be real and not negative")
    add("--real", action="store_true", help="x is known to be real, although A is complex")
    add("--joint", action="store_true", help="all signals share one support")
    add("--bands", metavar="FILE", help="a number per entry of x; equal ones share a prior")
    add = parser.add_argument_group("how y was measured").add_argument
    add("--missing", action="store_true", help="empty or NaN cells of y were not observed")
    add("--observed", metavar="FILE", help="1 where y was observed, and 0 where not")
    add("--intercept", action="store_true", help="each signal has an unknown offset")
    add("--outliers", action="store_true", help="some entries of y are grossly wrong")
    add(
        "--thresholds",
        type=_numbers,
        metavar="VALUES",
        help="y holds bin numbers between these, as --thresholds=-1,0,1; 0 is one bit",
    )
    add = parser.add_argument_group("images").add_argument
    add("--basis", metavar="NAME", help="x is sparse in dct, or in a wavelet such as db2 or haar")
    add("--shape", type=_sides, metavar="ROWSxCOLUMNS", help="of x, which A takes row by row")
    add("--levels", type=int, metavar="N", help="of the wavelet; by default down to 8 pixels")
    add(
        "--operator",
        choices=(*_MASKS, "convolution", "downsampling", "radon", "multicoil"),
        help="the file A holds its mask, kernel, angles in degrees, or coil maps. Downsampling and "
        "multicoil also go with the file y alone",
    )
    add(
        "--border",
        choices=("open", "wrap", "constant"),
        help="past a blurred image, the scene goes on, repeats or is black; open unless --shape "
        "is given with arrays",
    )
    add("--factor", type=int, metavar="N", help="by which downsampling has shrunk each side")
    add(
        "--center",
        type=float,
        metavar="DETECTOR",
        help="of the axis of rotation, counted from 0; by default it is read off the sinogram",
    )
    add("--axes", type=_names, metavar="NAMES", help="of k-space, as rows,columns,slices,coils")
    add("--blocks", action="store_true", help="A measures each square block of the --shape")
    add = parser.add_argument_group("effort").add_argument
    add("--max-iter", type=int, metavar="N", help="the most iterations of any one method (300)")
    add("--tol", type=float, help="how nearly an iteration must come to rest (0.001)")
    add("--seed", type=int, help="decides the sampler's draws (0)")
    add("--no-progress", action="store_true", help="show no bar during long work")
    add = parser.add_argument_group("tables").add_argument
    add("--columns", type=_names, default=(), metavar="NAMES", help="the columns that are A")
    add("--y-columns", type=_names, default=(), metavar="NAMES", help="the columns that are y")
    add("--signals-in", choices=("rows", "columns"), help="for a square y")
    add("--decimal", choices=(".", ","), metavar="MARK", help='the decimal mark, "." or ","')
    which = ("yes", "no", "A", "y")
    add("--header", choices=which, help="whether a first row of numbers is a header, or whose is")
    add(
        "--index", choices=which, help="whether a first column of numbers labels the rows, or whose"
    )
    return parser
