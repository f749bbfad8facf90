"""Published methods, each a module with its terms, solver and defaults."""

from torchtc.models.base import Model
from torchtc.models.cubes import subspace  # noqa: F401
from torchtc.models.factorised import sparse, wiener  # noqa: F401 (which registers their unlisted models)
from torchtc.models.factorised.fbcp import FBCP
from torchtc.models.factorised.lrtc_tv2 import LRTCTV2
from torchtc.models.factorised.mf_tv import MFTV
from torchtc.models.factorised.spc import SPCQV, SPCTV
from torchtc.models.factorised.tmac import TMac
from torchtc.models.learned.unrolled import Unrolled
from torchtc.models.low_rank.falrtc import FaLRTC
from torchtc.models.low_rank.nuclear import LNRTC, LRMC, LRTCTV1, HaLRTC
from torchtc.models.low_rank.rpca import RPCA
from torchtc.models.low_rank.rtc import RTC
from torchtc.models.low_rank.tnn import PSTNN, TCTV, TNN
from torchtc.models.papers.lratm import LRATM
from torchtc.models.papers.lrtv import LRTV
from torchtc.models.papers.tdpg import TDPG
from torchtc.models.papers.tsvd_tv import TSVDTV
from torchtc.models.registry import register
from torchtc.models.smooth.nonlocal_ import Nonlocal
from torchtc.models.smooth.smooth import Smooth
from torchtc.models.smooth.tv import GTV, TV
from torchtc.models.statistical import nearby, similar  # noqa: F401
from torchtc.models.statistical.autoregressive import Autoregressive
from torchtc.models.statistical.kriging import Kriging
from torchtc.models.statistical.mixture import Mixture
from torchtc.models.statistical.spectral import Spectral
from torchtc.models.variational import Variational

__all__ = [
    "FBCP",
    "GTV",
    "LNRTC",
    "LRATM",
    "LRMC",
    "LRTCTV1",
    "LRTCTV2",
    "LRTV",
    "MFTV",
    "PSTNN",
    "RPCA",
    "RTC",
    "SPCQV",
    "SPCTV",
    "TCTV",
    "TDPG",
    "TNN",
    "TSVDTV",
    "TV",
    "Autoregressive",
    "FaLRTC",
    "HaLRTC",
    "Kriging",
    "Mixture",
    "Model",
    "Nonlocal",
    "Smooth",
    "Spectral",
    "TMac",
    "Unrolled",
    "Variational",
    "register",
]
