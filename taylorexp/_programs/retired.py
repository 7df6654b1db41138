"""Names of programs that an earlier release could leave in a saved PyTorch program."""

from .._language.program import PROGRAMS, Program
from .logarithm import LOGARITHM
from .power import power
from .root import SQUARE_ROOT

PROGRAMS["logm where it is sure"] = LOGARITHM
PROGRAMS["sqrtm where it is sure"] = SQUARE_ROOT
# Its exponent is the option `p`.
FIXED_POWER = Program(
    "powm by the fall-back", lambda xp, a, p: power(xp, a, xp.setting(p)), takes_singular=True
)
