"""Published methods, each a module with its terms, solver and defaults."""

from torchtc.models.base import Model
from torchtc.models.falrtc import FaLRTC
from torchtc.models.fbcp import FBCP
from torchtc.models.gtv import GTV
from torchtc.models.lratm import LRATM
from torchtc.models.lrtc_tv2 import LRTCTV2
from torchtc.models.lrtv import LRTV
from torchtc.models.mf_tv import MFTV
from torchtc.models.nonlocal_ import Nonlocal
from torchtc.models.nuclear import LNRTC, LRMC, LRTCTV1, HaLRTC
from torchtc.models.registry import register
from torchtc.models.rtc import RTC
from torchtc.models.smooth import Smooth
from torchtc.models.spc import SPCQV, SPCTV
from torchtc.models.tctv import TCTV
from torchtc.models.tdpg import TDPG
from torchtc.models.tmac import TMac
from torchtc.models.tnn import PSTNN, TNN
from torchtc.models.tsvd_tv import TSVDTV
from torchtc.models.tv import TV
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
    "RTC",
    "SPCQV",
    "SPCTV",
    "TCTV",
    "TDPG",
    "TNN",
    "TSVDTV",
    "TV",
    "FaLRTC",
    "HaLRTC",
    "Model",
    "Nonlocal",
    "Smooth",
    "TMac",
    "Variational",
    "register",
]
