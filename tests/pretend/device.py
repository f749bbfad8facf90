"""A pretend accelerator, which computes on the CPU under CUDA's rules. Import this, then use ``device="pretend"``.

It refuses tensors of mixed devices, ``.numpy()`` and CPU generators, and it draws no random numbers of its own. With
``Pretend.is_mps`` set, it also refuses float64, as MPS does. It counts the host's waits, and replays graphs.
It knows nothing of speed or of a GPU's rounding.

It rests on an experimental hook of PyTorch, which makes it the process's accelerator for good. So these tests run in a
process of their own.
"""

from collections import Counter
from contextlib import nullcontext
from functools import cache, partial
from typing import NamedTuple

import torch
from torch._C import TensorBase
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("pretend")
torch.pretend.get_amp_supported_dtype = lambda: [torch.bfloat16, torch.float16]
torch.pretend.device = lambda device: nullcontext()
torch.pretend.get_rng_state = lambda device=None: torch.get_rng_state()  # checkpoints ask for it
torch.pretend.set_rng_state = lambda state, device=None: None
torch.autograd.set_multithreading_enabled(False)

DEVICE = torch.device("pretend", 0)
#: How often each operation has run on the device.
OPERATIONS = Counter()
#: How often the host would have waited for it, by operation.
WAITS = Counter()

# A size, a value or an error flag of these has to reach the host.
WAITING = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "allclose", "_unique2", "bincount"}
WAITING |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq", "linalg_pinv"}
COPIES = {"copy_", "_to_copy", "_copy_from"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
TRANSFERS = WAITING | COPIES | INDEXING
TAKE_HOST_SCALARS = {"fill_", "fill", "masked_fill", "masked_fill_", "index_fill", "index_fill_"}
TAKE_HOST_SCALARS |= {"where", "floor_divide", "rsub"}
FACTORIES = ["empty", "empty_strided", "zeros", "ones", "full", "eye", "arange", "linspace", "logspace"]
FACTORIES += ["scalar_tensor", "rand", "randn", "randint", "randperm", "fft_fftfreq", "fft_rfftfreq", "hann_window"]
FACTORIES += ["tril_indices", "triu_indices", "_efficientzerotensor"]
SEQUENCES = (list, tuple)
DOUBLE = (torch.float64, torch.complex128)


class Pretend(torch.Tensor):
    """A tensor on the device. ``host`` holds its values."""

    __torch_function__ = torch._C._disabled_torch_function_impl
    is_mps = False

    @staticmethod
    def __new__(cls, host):
        refuse_double(dtype := host.dtype)
        self = cls._make_wrapper_subclass(
            cls, host.shape, host.stride(), host.storage_offset(), None, dtype, torch.strided, DEVICE
        )
        if host.is_conj() or host.is_neg():
            torch._C._set_conj(self, host.is_conj())
            torch._C._set_neg(self, host.is_neg())
        self.host = host
        return self

    def __repr__(self):
        return f"Pretend({self.host})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.ndim == 0 else repr(self)

    def __deepcopy__(self, memo):
        copy = self.detach().clone()
        return torch.nn.Parameter(copy, self.requires_grad) if isinstance(self, torch.nn.Parameter) else copy

    def tolist(self):
        return self.detach().cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on the device cannot be converted to NumPy.")
        return self.detach().cpu().numpy()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return run(function, args, kwargs or {})


def refuse_double(dtype):
    if Pretend.is_mps and dtype in DOUBLE:
        raise TypeError("This device has no float64.")


class Traits(NamedTuple):
    name: str
    ours: bool
    composite: bool
    takes_host_scalars: bool
    random: bool
    writes: bool


@cache
def traits_of(function):
    name, tags = function.overloadpacket.__name__, function.tags
    scalars = torch.Tag.pointwise in tags or name in TAKE_HOST_SCALARS
    random = torch.Tag.nondeterministic_seeded in tags
    ours = function.namespace == "torchtc"
    return Traits(name, ours, function._can_decompose(), scalars, random, function._schema.is_mutable)


def mapped(function, value):
    """``function`` of each tensor in a value. PyTorch's tree_map would take most of the tests' time."""
    if isinstance(value, SEQUENCES):
        return type(value)([mapped(function, part) for part in value])
    return function(value) if isinstance(value, TensorBase) else value


def refuse_what_a_gpu_would(traits, tensors, args):
    name, on_host = traits.name, [t for t in tensors if not isinstance(t, Pretend)]
    if name in INDEXING:
        values_on_host = len(args) > 2 and not isinstance(args[2], Pretend) and args[2].ndim
        if not isinstance(args[0], Pretend) or values_on_host:
            raise RuntimeError(f"{name}: a CPU tensor with indices or values on the device")
    elif on_host and name not in COPIES:
        writes_to_host = name.endswith("_") and not isinstance(args[0], Pretend)
        if not traits.takes_host_scalars or writes_to_host or any(t.ndim for t in on_host):
            raise RuntimeError(f"{name}: expected all tensors on one device")
    if traits.random:
        raise RuntimeError(f"{name}: a draw on the device would differ from the CPU's")


class Graph:
    """Records the device's work and replays it on the same memory, as a CUDA graph does."""

    capturing = None

    def __init__(self):
        self.steps = []

    def __enter__(self):
        Graph.capturing = self
        return self

    def __exit__(self, *error):
        Graph.capturing = None

    def replay(self):
        with torch.no_grad():
            for function, hosts, options, recorded in self.steps:
                result = function(*hosts, **options)
                for old, new in zip(
                    *(r if isinstance(r, list | tuple) else [r] for r in (recorded, result)), strict=True
                ):
                    if old is not new and isinstance(old, torch.Tensor):
                        old.copy_(new)


def note_transfers(name, tensors, args, options):
    """Count what makes the host wait. A graph takes nothing from the host, with a wait or without."""
    target = options.get("device")
    on_device = {isinstance(t, Pretend) for t in tensors} | (
        {torch.device(target).type == DEVICE.type} if target else set()
    )
    crosses = (name in COPIES or name in INDEXING) and len(on_device) > 1
    by_mask = name == "index" and any(t.dtype == torch.bool for t in tensors[1:])
    blocking = crosses and not (options.get("non_blocking") or (name in COPIES and any(args[2:3])))
    WAITS[name] += name in WAITING or by_mask or blocking
    if Graph.capturing and (name in WAITING or by_mask or crosses):
        raise RuntimeError(f"{name}: not permitted while a graph is captured")


def hosts_of(values, tensors):
    """The values with each tensor's host in its place. It adds the tensors to a list."""
    hosts = []
    for value in values:
        if isinstance(value, TensorBase):
            tensors.append(value)
            value = getattr(value, "host", value)
        elif isinstance(value, SEQUENCES):
            value = hosts_of(value, tensors)
        hosts.append(value)
    return hosts


def run(function, args, options):
    """Carry out an operation on the hosts of its arguments. The tests call this millions of times."""
    traits, tensors, target = traits_of(function), [], None
    if traits.ours:  # so that its own branches on the device are taken
        with torch._C._SetExcludeDispatchKeyGuard(torch._C.DispatchKey.Conjugate, False):
            return function.redispatch(torch._C.DispatchKeySet(torch._C.DispatchKey.PrivateUse1), *args, **options)
    if traits.composite:  # inference mode hands these over whole
        return function.decompose(*args, **options)
    name, hosts = traits.name, hosts_of(args, tensors)
    if options:
        options, target = dict(zip(options, hosts_of(options.values(), tensors), strict=True)), options.get("device")
        refuse_double(options.get("dtype"))
    if traits.random or set(map(type, tensors)) != {Pretend}:
        refuse_what_a_gpu_would(traits, tensors, args)
    OPERATIONS[name] += 1
    if name in TRANSFERS:
        note_transfers(name, tensors, args, options)
    if name == "_copy_from":
        hosts[1].copy_(hosts[0])
        return args[1]
    if target is not None:
        options["device"] = torch.device("cpu")
    result = function(*hosts, **options)
    if Graph.capturing and not function.is_view:
        Graph.capturing.steps.append((function, hosts, options, result))
    if name == "copy_":
        return args[0]
    if target is not None and torch.device(target).type != DEVICE.type:
        return result
    if traits.writes:
        return mapped(partial(wrapped, {id(t.host): t for t in tensors if isinstance(t, Pretend)}), result)
    # A view is an inference tensor if its base is.
    if function.is_view and torch.is_inference_mode_enabled() != tensors[0].is_inference():
        with torch.inference_mode(tensors[0].is_inference()):
            return mapped(Pretend, result)
    return Pretend(result) if type(result) is torch.Tensor else mapped(Pretend, result)


def launch(kernel, *args):
    """Run a function of tensors as one operation, as a GPU runs a Triton kernel."""
    tensors = []
    hosts = hosts_of(args, tensors)
    assert set(map(type, tensors)) == {Pretend}
    return mapped(Pretend, kernel(*hosts))


def wrapped(written, host):
    """The tensor on the device for a result. It is the old one if the operation wrote into that."""
    if (old := written.get(id(host))) is None:
        return Pretend(host)
    if (old.shape, old.stride()) != (host.shape, host.stride()):  # squeeze_, or an out= that was resized
        with torch._C._DisableTorchDispatch(), torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta):
            layout = host.storage_offset(), host.shape, host.stride()
            torch.ops.aten.set_.source_Storage_storage_offset(old, Pretend(host).untyped_storage(), *layout)
    return old


def register(function):
    LIBRARY.impl(function, lambda *args, **options: run(function, args, options), "PrivateUse1")


LIBRARY = torch.library.Library("aten", "IMPL")
register(torch.ops.aten._copy_from.default)
for packet in (getattr(torch.ops.aten, name) for name in FACTORIES):
    for overload in (getattr(packet, name) for name in packet.overloads() if "names" not in name):
        if any(argument.name == "device" for argument in overload._schema.arguments):
            register(overload)
