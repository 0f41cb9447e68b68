"""Planted problems that several test modules use."""

import torch


def with_spectrum(values, dtype=torch.float32, seed=0):
    """A Hermitian matrix with these eigenvalues and random eigenvectors."""
    generator = torch.Generator().manual_seed(seed)
    wide = torch.complex128 if dtype.is_complex else torch.float64
    size = len(values)
    basis = torch.linalg.qr(torch.randn(size, size, generator=generator, dtype=wide)).Q
    matrix = (basis * torch.as_tensor(values, dtype=torch.float64)) @ basis.mH
    return ((matrix + matrix.mH) / 2).to(dtype)


def padded(values, size, rest=0.0):
    values = torch.as_tensor(values, dtype=torch.float64)
    return torch.cat([values, torch.full((size - len(values),), rest, dtype=torch.float64)])


def holds(estimate, count):
    low, high = estimate.interval
    return bool(((low <= count) & (count <= high)).all())


def relative_error(smaller, model, x):
    with torch.no_grad():
        return float((smaller(x) - model(x)).norm() / (model(x) - model(x).mean(0)).norm())


class OnDisk:
    """An array like h5py's, which notes the most rows that were read at once."""

    def __init__(self, rows):
        self.rows, self.shape, self.ndim, self.dtype = rows, rows.shape, rows.ndim, rows.dtype
        self.most = 0

    def __len__(self):
        return len(self.rows)

    def __getitem__(self, index):
        part = self.rows[index].copy()
        self.most = max(self.most, len(part))
        return part

    def __array__(self, dtype=None, copy=None):
        return self[:].astype(dtype or self.dtype)
