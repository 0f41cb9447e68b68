"""A second device with real values: its tensors say ``sim``, and are computed on the CPU.

Like a GPU it refuses mixed devices, a CPU generator, ``.numpy()``, and in deterministic mode what
CUDA forbids in any supported version of torch. It notes every wait: a value read back,
a copy to or from the host, and a solver that checks its result. ``like_mps``, it also refuses
double precision, factorisations, and whatever else has no MPS kernel in this version of torch.
"""

import inspect
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

import torch
import torchgen
import yaml
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

#: Each wait so far, as (operation, the function of ours that caused it).
waits = []
#: Each operation so far that would launch a kernel, which a view doesn't.
launches = []
_WAITING = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "nonzero", "masked_select"),
    *("_linalg_eigh", "_linalg_svd", "_linalg_check_errors", "_unique2"),
}
_LAUNCH_NOTHING = ("empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view")
_COPIES = ("copy_", "_to_copy", "to")
_TAKE_HOST_TENSORS = ("index", "index_put", "index_put_", "_has_compatible_shallow_copy_type")
_generators = {}
_NORMS = ("linalg_vector_norm", "linalg_matrix_norm", "linalg_norm", "linalg_vecdot")
_is_like_mps = False


@cache
def _device():
    """Registering it can't be undone, and changes what torch takes for the accelerator."""

    class Backend(backend_registration._DummyBackendModule):
        def get_amp_supported_dtype(self):
            return [torch.float16, torch.bfloat16]

    backend_registration._setup_privateuseone_for_python_backend("sim", Backend())
    return torch.device("sim", 0)


def _mapped(function, tree):
    """As torch's ``tree_map``, for what operations take and give, in a tenth of its time."""
    if isinstance(tree, dict):
        return {name: _mapped(function, each) for name, each in tree.items()}
    if isinstance(tree, list | tuple):
        return type(tree)([_mapped(function, each) for each in tree])
    return function(tree) if isinstance(tree, torch.Tensor) else tree


def _tensors(tree):
    found = []
    _mapped(found.append, tree)
    return found


def _caller():
    frame = inspect.currentframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torch_specrank"):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).name}:{frame.f_code.co_name}" if frame else "the test"


class _Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls, "cpu")
        generator.place = torch.device(device)
        if generator.place.type == "sim":
            _generators[generator._cdata] = generator
        return generator

    def __init__(self, device="cpu"):
        pass

    device = property(lambda self: self.place)


def _forwarded(name):
    return lambda self: Simulated(getattr(self.held, name)())


class Simulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    held: torch.Tensor  # the values, on the CPU
    layout = property(lambda self: self.held.layout)
    crow_indices, col_indices, indices, values, to_sparse_coo, coalesce, resolve_conj = map(
        _forwarded,
        (
            *("crow_indices", "col_indices", "indices", "values"),
            *("to_sparse_coo", "coalesce", "resolve_conj"),
        ),
    )

    @staticmethod
    def __new__(cls, real):
        is_dense = real.layout == torch.strided
        view = (
            {"strides": real.stride(), "storage_offset": real.storage_offset()} if is_dense else {}
        )
        with torch.inference_mode(real.is_inference()):
            tensor = torch.Tensor._make_wrapper_subclass(
                cls, real.shape, dtype=real.dtype, device=_device(), **view
            )
        tensor.held = real
        return tensor

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    @property
    def data(self):
        return self.detach()

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.held = other.held

    def tolist(self):
        waits.append(("tolist", _caller()))
        return self.held.tolist()

    def numpy(self, **_):
        raise TypeError("A tensor on a device can't be converted to NumPy.")

    def dense_dim(self):
        return self.held.dense_dim()

    def new_tensor(self, data):
        return torch.tensor(data, dtype=self.dtype, device=self.device)

    def __setitem__(self, index, value):
        if isinstance(value, int | float):
            value = torch.full((), value, dtype=self.dtype, device=self.device)
        super().__setitem__(index, value)

    def __repr__(self):
        return f"Simulated({self.held!r})"

    def __format__(self, spec):
        return format(self.held, spec)

    def __deepcopy__(self, memo):
        copy = Simulated(self.held.clone())
        is_parameter = isinstance(self, torch.nn.Parameter)
        return torch.nn.Parameter(copy, self.requires_grad) if is_parameter else copy


def _is_unrepeatable(name, func, args):
    if name in ("cumsum", "cumsum_"):
        return args[0].is_floating_point() or args[0].is_complex()
    return func is torch.ops.aten.median.dim or name in ("kthvalue", "histc", "put_")


@cache
def _without_mps_kernel():
    """By the table that torch's own kernels are generated from."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {
        each["func"].split("(")[0]: each for each in yaml.load(table.read_text(), yaml.CSafeLoader)
    }

    def runs(entry):
        keys = ",".join(entry.get("dispatch", {})).replace(" ", "").split(",")
        if any(key == "MPS" or key.startswith("Composite") for key in keys):
            return True
        delegate = entry.get("structured_delegate")
        return (
            runs(entries[delegate])
            if delegate
            else keys == [""] and "ufunc_inner_loop" not in entry
        )

    return {name for name, entry in entries.items() if not runs(entry)}


def _refuse_as_mps_would(func, results, computes):
    if any(each.dtype in (torch.float64, torch.complex128) for each in results):
        raise TypeError(f"{func} in {_caller()} makes float64, which MPS lacks.")
    name = func.name().removeprefix("aten::")
    is_factorisation = "linalg" in name and not name.startswith(_NORMS)
    if computes and (is_factorisation or name in _without_mps_kernel()):
        raise NotImplementedError(f"{func} in {_caller()} has no MPS kernel.")


def _run(func, args, kwargs):
    tensors = _tensors((args, kwargs))
    ours = {id(tensor.held): tensor for tensor in tensors if isinstance(tensor, Simulated)}
    on_host = [tensor for tensor in tensors if not isinstance(tensor, Simulated)]
    target = kwargs.get("device")
    stays = bool(ours) if target is None else torch.device(target).type == "sim"
    if not (ours or stays):
        return func(*args, **kwargs)
    name, generator = func.overloadpacket.__name__, kwargs.get("generator")
    is_mixed = ours and on_host and name not in _COPIES
    if is_mixed and (name not in _TAKE_HOST_TENSORS or not isinstance(args[0], Simulated)):
        is_written = name.endswith("_") and not isinstance(args[0], Simulated)
        if is_written or any(tensor.ndim for tensor in on_host):
            raise RuntimeError(f"{func} in {_caller()} mixes devices.")
    if generator is not None and generator._cdata not in _generators:
        raise RuntimeError(f"{func} in {_caller()} has a CPU generator.")
    if torch.are_deterministic_algorithms_enabled() and _is_unrepeatable(name, func, args):
        raise RuntimeError(f"{func} in {_caller()} has no deterministic implementation.")
    is_masked = name == "index" and any(tensor.dtype == torch.bool for tensor in tensors[1:])
    if name in _WAITING or is_masked or (name in _COPIES and (on_host or not stays)):
        waits.append((name, _caller()))
    if not func.is_view and name not in _LAUNCH_NOTHING:
        launches.append(name)

    real_args, real_kwargs = _mapped(
        lambda leaf: leaf.held if isinstance(leaf, Simulated) else leaf, (args, kwargs)
    )
    if target is not None and stays:
        real_kwargs["device"] = torch.device("cpu")
    with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
        result = func(*real_args, **real_kwargs)
        if isinstance(result, torch.Tensor) and result.is_conj():  # a wrapper has no such bit
            result = result.clone()

    if _is_like_mps and stays:
        results = _tensors(result)
        _refuse_as_mps_would(func, results if name != "copy_" else [*ours.values()], bool(ours))

    def wrapped(leaf):
        if func._schema.is_mutable and id(leaf) in ours:
            return ours[id(leaf)]
        return Simulated(leaf)

    return args[0] if name == "copy_" else _mapped(wrapped, result) if stays else result


class _Mode(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def counted(call, *arguments):
    """The launches and the waits of one call."""
    launches.clear()
    waits.clear()
    call(*arguments)
    return len(launches), len(waits)


@contextmanager
def simulated(like_mps=False):
    """Yields the device. Some constructors go round the dispatcher, so they are replaced."""
    make_dense, make_csr = torch.tensor, torch.sparse_csr_tensor

    def dense(data, *, device=None, **options):
        tensor = make_dense(data, **options)
        return tensor if device is None else tensor.to(device)

    def csr(starts, columns, values, shape, device=None, **options):
        if not isinstance(values, Simulated):
            return make_csr(starts, columns, values, shape, device=device, **options)
        return Simulated(make_csr(starts.held, columns.held, values.held, shape, **options))

    with ExitStack() as stack:
        stack.enter_context(
            patch.multiple(torch, tensor=dense, sparse_csr_tensor=csr, Generator=_Generator)
        )
        stack.enter_context(patch.dict(globals(), _is_like_mps=like_mps))
        device = _device()
        stack.enter_context(_Mode())
        yield device
