"""The rules by the names that `simulate` takes."""

from fmcjax._montecarlo.reinjection.level_lines import Analytic, Reflect, Uniform
from fmcjax._montecarlo.reinjection.rule import Plain, Rule
from fmcjax._montecarlo.reinjection.tilting import TiltedKicks
from fmcjax._problem.model import Map, System

RULES: dict[str, type[Rule]] = {rule.name: rule for rule in (Rule, Analytic, Uniform, Reflect, Plain)}


def choose_rule(name: str, system: System) -> Rule:
    return RULES[name](TiltedKicks) if isinstance(system, Map) else RULES[name]()
