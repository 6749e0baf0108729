"""The instruments: masks, blocks, blurs, coils and projections, on flattened images."""
