"""Arrays that carry their own mask, and sparse ones, whose stored entries are the observed ones."""

import copy
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtc.core.arrays import refuse_dense
from torchtc.core.layout import Layout
from torchtc.core.masks import observed_entries
from torchtc.frontend.containers.pieces import Piece, Unpacked, is_a
from torchtc.frontend.task import Task

_REMEDY = "Complete a block of it, or make it dense yourself, with NaN for the gaps, and pass memory= for tiles"


def unpack(x: Any, task: Task) -> Unpacked | None:
    """The dense values, with their own mask joined to the user's."""
    if isinstance(x, Tensor):
        return _tensor(x, task) if x.layout != torch.strided or isinstance(x, torch.masked.MaskedTensor) else None
    if is_a(x, "scipy.sparse", "spmatrix", "sparray"):
        return _sparse(x, task)
    if isinstance(x, np.ma.MaskedArray) or not hasattr(x, "mask") or callable(x.mask):
        return None
    bare = x.unmasked if hasattr(x, "unmasked") else x.data
    values = np.ma.MaskedArray(
        np.asarray(bare), np.broadcast_to(np.asarray(False if x.mask is None else x.mask, bool), np.shape(bare))
    )

    def pack(arrays: list[Any], kind: str) -> Any:
        if kind != "value":
            return arrays[0]
        result = copy.deepcopy(x)
        np.asarray(result.unmasked if hasattr(x, "unmasked") else result.data)[...] = arrays[0].data
        result.mask = None if x.mask is None else np.ma.getmaskarray(arrays[0])
        return result

    return Unpacked([Piece(replace(task, values=values))], pack)


def _sparse(x: Any, task: Task) -> Unpacked:
    refuse_dense("The dense form of this sparse matrix", x.shape, 0, _REMEDY)
    entries, absent = x.tocoo(), np.ones(x.shape, bool)
    absent[getattr(entries, "coords", None) or (entries.row, entries.col)] = False

    def pack(arrays: list[Any], kind: str) -> Any:
        if kind != "value":
            return arrays[0]
        places = np.nonzero(~np.ma.getmaskarray(arrays[0]))
        return type(x)(sys.modules["scipy.sparse"].coo_array((arrays[0].data[places], places), x.shape))

    return Unpacked([Piece(replace(task, values=np.ma.MaskedArray(entries.toarray(), absent)))], pack)


def _tensor(x: Any, task: Task) -> Unpacked:
    carried = isinstance(x, torch.masked.MaskedTensor)
    if (x.get_data() if carried else x).layout != torch.strided:
        refuse_dense("The dense form of this sparse tensor", x.shape, 0, _REMEDY)
    if carried:
        values, stored = x.get_data().to_dense(), x.get_mask().to_dense()
    else:
        entries = x.to_sparse_coo().coalesce()
        values, stored = entries.to_dense(), torch.zeros(x.shape, dtype=torch.bool, device=x.device)
        stored[tuple(entries.indices())] = True
    observed = stored & observed_entries(values, task.mask, Layout.of(task.known.layout, x.shape).letters)

    def pack(arrays: list[Any], kind: str) -> Any:
        if kind != "value":
            return arrays[0]
        known = arrays[0] == arrays[0]
        if carried:
            return torch.masked.as_masked_tensor(arrays[0], known)
        result = torch.sparse_coo_tensor(
            known.nonzero().T, arrays[0][known], x.shape, check_invariants=False
        ).coalesce()
        blocks = tuple(x.values().shape[-2:]) if x.layout in (torch.sparse_bsr, torch.sparse_bsc) else None
        return result if x.layout == torch.sparse_coo else result.to_sparse(layout=x.layout, blocksize=blocks)

    return Unpacked([Piece(replace(task, values=values, mask=observed))], pack)
