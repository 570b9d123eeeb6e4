"""`calibrate_cracks`: its inputs and defaults, and the components that it gives."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxrel.core import figures
from jaxrel.core.display import Columns, Shown
from jaxrel.core.errors import AssumptionWarning, first_few, is_traced, require, require_count, unknown
from jaxrel.deterioration import Paris, SNCurve, SurfaceCrack
from jaxrel.deterioration.stress import DESIGN_STRESS
from jaxrel.fitting.calibration.dependence import CORRELATED, INDEPENDENT, correlated, one_if_alike
from jaxrel.fitting.calibration.growth import MOST_JUDGED_BETA, SNModel, fit_growth
from jaxrel.lifetime.model.components import MAX_COMPONENTS, Components
from jaxrel.lifetime.model.system import MAX_YEARS
from jaxrel.lifetime.model.ties import without_pairs
from jaxrel.variables import Lognormal, Marginal, Normal
from jaxrel.variables.vector import Correlation

POOR_FIT = 0.15  # in the index; at an index of 3.7 that is a factor of 1.8 in the probability
LOG10_K_STD = 0.2
MINER_COV = 0.3
_SHARES_OF_LIFE = np.linspace(0.25, 1, 7)  # at which the indices are compared
_MOST_CURVES = 6  # in the plot
_LEAST_SHAPE = 0.3  # of the Weibull spectrum, for which its moments are accurate
_ANY_KNEE = 1e7  # cycles, for a curve with one slope
_EXPONENT = 3.0
# Lognormal, by the mean and the cov. The depth is the JCSS's.
_DEFAULTS = {"stress_factor": (1.0, 0.25), "initial_depth": (0.15, 0.66)}
_VARIABLES = *_DEFAULTS, "geometry_factor", "intensity_factor", "critical_depth", "exponent"
_UNKNOWN_TO_THE_CURVE = "defect_factor", "corrosion_rate", "coating_life"  # added after the fit
_SURFACE_DEFAULTS = {"initial_aspect": (0.62, 0.40)}  # the JCSS's too
_SURFACE_VARIABLES = *_SURFACE_DEFAULTS, "bending_share", "attachment_length", "width"
_UNIT_LOG_C = -20.0  # any will do at which a crack under a stress of 1 neither stands still nor fails at once


class CrackCalibration(Shown):
    """Crack growth that follows the S-N model's reliability.

    Attributes:
        components: The hotspots under the law, ready for a `System`.
        stress_scale: For each, the Weibull scale of the ranges that gives its S-N life.
        log_c_mean: The mean of ln C, in N and mm.
        log_c_std: Its standard deviation.
        years: The times at which the models were compared.
        sn_beta: By hotspot and time, the S-N model's index of failure by then.
        beta: The same for crack growth.
        assumptions: What was taken where nothing was given, in words.
    """

    components: Components
    stress_scale: Float[np.ndarray, " hotspots"]
    log_c_mean: Float[np.ndarray, " hotspots"]
    log_c_std: Float[np.ndarray, " hotspots"]
    years: Float[np.ndarray, " times"]
    sn_beta: Float[np.ndarray, "hotspots times"]
    beta: Float[np.ndarray, "hotspots times"]
    assumptions: tuple[str, ...] = eqx.field(static=True)

    @property
    def misfit(self) -> Float[np.ndarray, " hotspots"]:
        """The largest difference of the indices, over the times at which either is between -5 and 5."""
        judged = np.minimum(np.abs(self.sn_beta), np.abs(self.beta)) <= MOST_JUDGED_BETA
        return np.max(np.abs(self.beta - self.sn_beta), axis=1, where=judged, initial=0)

    def __repr__(self) -> str:
        return (
            f"Crack growth was calibrated to {len(self.beta):,} S-N lives; the reliability indices differ "
            f"by at most {self.misfit.max():.2f}. Assumed: {'; '.join(self.assumptions)}."
        )

    def _columns(self) -> Columns:
        return calibration_columns(self)

    def _draw(self, *, commissioned: figures.Commissioned = None) -> Any:
        """Hotspots from the least reliable to the most, and the one that fits worst."""
        by_safety = np.unique(self.sn_beta[:, -1].round(3), return_index=True)[1]
        spread = by_safety[np.linspace(0, len(by_safety) - 1, _MOST_CURVES).round().astype(int)]
        years = figures.calendar_years(self.years, commissioned)
        figure, (axes,) = figures.new()
        named = {}
        for number in dict.fromkeys([*spread, self.misfit.argmax()]):
            (line,) = axes.plot(years, self.sn_beta[number], linewidth=1.2)
            axes.plot(years, self.beta[number], "o", color=line.get_color(), markersize=4)
            named[line] = self.components.names[number][:16]
        legend = figure.legend(named, named.values(), loc="outside right center", **figures.LEGEND)
        for text in legend.get_texts():
            text.set_parse_math(False)
        axes.set(
            ylabel="index of failure by then", title="S-N model (lines) and calibrated crack growth (dots)"
        )
        figures.over_years(axes, years)
        return figure


def calibration_columns(calibration: CrackCalibration) -> dict[str, Any]:
    """What was derived for each hotspot, and both models' indices at the end of the life."""
    return {
        "hotspot": calibration.components.names,
        "stress_scale": calibration.stress_scale,
        "log_c_mean": calibration.log_c_mean,
        "log_c_std": calibration.log_c_std,
        "sn_beta": calibration.sn_beta[:, -1],
        "beta": calibration.beta[:, -1],
        "misfit": calibration.misfit,
    }


def calibrate_cracks(
    names: int | Sequence[str | int],
    *,
    life: ArrayLike,
    curve: SNCurve | Sequence[SNCurve],
    thickness: ArrayLike,
    cycles_per_year: ArrayLike,
    stress_shape: ArrayLike,
    years: int,
    law: Paris | SurfaceCrack | None = None,
    variables: Mapping[str, Marginal | ArrayLike] | None = None,
    correlation: Correlation | None = None,
    normal_correlation: Correlation | None = None,
    log10_k_std: float = LOG10_K_STD,
    miner_cov: float = MINER_COV,
) -> CrackCalibration:
    """Hotspots whose cracks grow so that their reliability follows the S-N model's over the life.

    An inspection cannot update an S-N model, which has no crack size; it can update these. A poor fit raises
    an `AssumptionWarning`. Each number is one for all hotspots, or an array with one for each.

    Args:
        names: Those of the hotspots; or a count, which names them 1, 2, ...
        life: The fatigue life on the design curve, in years, without any design factor.
        curve: That design curve.
        thickness: In mm. A crack of this depth has failed.
        cycles_per_year: Of stress.
        stress_shape: The Weibull shape of the stress ranges.
        years: The service life, of which the last three quarters are fitted.
        law: `Paris()`, which is the default, or `SurfaceCrack()`.
        variables: Any of `stress_factor` (normal or lognormal; by default lognormal with mean 1 and cov
            0.25), `initial_depth` (the JCSS's), `geometry_factor`, `intensity_factor`, `critical_depth`
            and `exponent` (a number; 3). The stress factor becomes part of the components' `stress_scale`.
            A `defect_factor`, a `corrosion_rate` and a `coating_life` are added after the fit, since an S-N
            life knows neither gross defects nor lost wall. A surface
            crack also takes `initial_aspect` (the JCSS's), `bending_share`, `attachment_length` and `width`.
        correlation: Among the hotspots, of those variables and of `log_c`; as for `Components`. If neither
            it nor the next is given, it is 0.6 for `stress_factor` and 0.5 for `log_c`. With `{}` the
            hotspots are independent.
        normal_correlation: The same, for the variables' standard normals.
        log10_k_std: The scatter of log10 N. The design curve lies twice that below the mean.
        miner_cov: That of Miner's sum at failure, which is lognormal with mean 1.

    Returns:
        The calibration. Its `components` go into a `System`, and its `plot()` shows the fit.

    Examples:
        >>> curve = rel.standards.named("s-n/D/air")
        >>> spectrum = {"cycles_per_year": 5e6, "stress_shape": 0.8}
        >>> fit = rel.calibrate_cracks(1, life=20, curve=curve, thickness=60, years=20, **spectrum)
        >>> print(f"{fit.stress_scale[0]:.1f} MPa")
        10.2 MPa
    """
    count = names if isinstance(names, int) else len(names)
    require_count("the number of hotspots", count, 1, MAX_COMPONENTS)
    times = require_count("years", years, 1, MAX_YEARS) * _SHARES_OF_LIFE
    dependence = [_dependence(given) for given in (correlation, normal_correlation)]
    spectrum = {"cycles_per_year": cycles_per_year, "stress_shape": stress_shape}
    sn = _sn_model(count, life, curve, spectrum, log10_k_std, miner_cov)
    _each("thickness", thickness, count)
    law = Paris() if law is None else law
    require(
        isinstance(law, Paris | SurfaceCrack), "the law of a calibration must be Paris() or SurfaceCrack()"
    )
    cracks, assumed = _crack_variables(dict(variables or {}), thickness, isinstance(law, SurfaceCrack))

    sound = {name: value for name, value in cracks.items() if name not in _UNKNOWN_TO_THE_CURVE}
    unit = Components(names, law, sound | spectrum | {"log_c": _UNIT_LOG_C})
    _, examples, kind = np.unique(unit.kinds(), return_index=True, return_inverse=True)
    fitted = fit_growth(sn, unit, examples, kind, times)
    failed = [name for name, beta in zip(unit.names, fitted.beta, strict=True) if not np.isfinite(beta).all()]
    require(
        not failed, f"no crack growth fits {first_few(failed)}: is the initial depth below the critical one?"
    )

    exponent = np.asarray(cracks["exponent"], float)
    log_c = _UNIT_LOG_C + fitted.log_rate - exponent * np.log(fitted.stress_scale)
    cracks["stress_scale"] = _scaled(cracks["stress_scale"], fitted.stress_scale)
    cracks[DESIGN_STRESS] = one_if_alike(fitted.stress_scale)
    cracks["log_c"] = Normal(mean=one_if_alike(log_c), std=one_if_alike(fitted.log_c_std))
    assumed += [f"a scatter of {log10_k_std:g} in log10 N", f"a cov of {miner_cov:g} in Miner's sum"]
    assumed += [INDEPENDENT] * (count > 1 and not any(dependence))
    calibration = CrackCalibration(
        components=Components(names, law, cracks | spectrum, dependence[0], normal_correlation=dependence[1]),
        stress_scale=fitted.stress_scale,
        log_c_mean=log_c,
        log_c_std=fitted.log_c_std,
        years=times,
        sn_beta=fitted.sn_beta,
        beta=fitted.beta,
        assumptions=tuple(assumed),
    )
    for doubt in calibration_doubts(calibration):
        warnings.warn(doubt, AssumptionWarning, stacklevel=2)
    unstated = count > 1 and correlation is None and normal_correlation is None
    return with_default_correlation(calibration) if unstated else calibration


def with_default_correlation(calibration: CrackCalibration) -> CrackCalibration:
    """A calibration of independent hotspots, with those correlated. The fit does not depend on that."""
    hotspots = calibration.components
    assumed = [one for one in calibration.assumptions if one != INDEPENDENT]
    return replace(
        calibration, components=correlated([hotspots], hotspots.names)[0], assumptions=(*assumed, CORRELATED)
    )


def calibration_doubts(calibration: CrackCalibration) -> list[str]:
    """A sentence if any hotspot fits poorly."""
    misfit = calibration.misfit
    poor = [calibration.components.names[i] for i in np.argsort(-misfit) if misfit[i] > POOR_FIT]
    if not poor:
        return []
    return [
        f"crack growth fits the S-N model poorly at {first_few(poor)}: the reliability indices differ by up "
        f"to {misfit.max():.2f}. Mostly the initial depth or a factor then scatters more than the S-N model "
        "does"
    ]


def _each(name: str, value: Any, count: int) -> Float[np.ndarray, " hotspots"]:
    """One positive number for each hotspot."""
    require(not is_traced(value), "a calibration cannot be traced: make it outside jit, vmap and grad")
    numbers = np.asarray(value)
    require(
        numbers.dtype.kind in "iuf" and numbers.shape in ((), (count,)),
        f"{name}: give one number, or {count}",
    )
    require(np.isfinite(numbers) & (numbers > 0), f"{name} must be positive, not {numbers.min():g}")
    return np.broadcast_to(numbers.astype(float), count)


def _sn_model(
    count: int, life: Any, curve: Any, spectrum: dict[str, Any], log10_k_std: float, miner_cov: float
) -> SNModel:
    curves = list(curve) if isinstance(curve, list | tuple) else [curve] * count
    valid = len(curves) == count and all(isinstance(one, SNCurve) for one in curves)
    require(valid, f"curve must be one SNCurve, or a list of {count}")
    variables = {name: _each(name, value, count) for name, value in spectrum.items()}
    require(variables["stress_shape"] >= _LEAST_SHAPE, f"stress_shape must be at least {_LEAST_SHAPE}")
    variables |= {
        "log10_k": np.array([one.log10_k for one in curves]),
        "exponent": np.array([one.exponent for one in curves]),
        "knee_cycles": np.array([one.knee_cycles or _ANY_KNEE for one in curves]),
        "lower_exponent": np.array([one.lower_exponent or one.exponent for one in curves]),
        "threshold": np.array([getattr(one, "threshold", 0.0) for one in curves]),
    }
    scatter = _each("log10_k_std", log10_k_std, 1)[0], _each("miner_cov", miner_cov, 1)[0]
    return SNModel(variables, _each("life", life, count), *scatter)


def _crack_variables(
    given: dict[str, Any], thickness: Any, surface: bool
) -> tuple[dict[str, Any], list[str]]:
    """Those of the law at a stress of 1, without the material and the spectrum; and the defaults taken."""
    known = _VARIABLES + _UNKNOWN_TO_THE_CURVE + _SURFACE_VARIABLES * surface
    for name in given:
        require(name in known, f"a calibration takes no {unknown('variable', name, known)}")
    assumed = ["no weld toe, for want of an attachment_length"] * (
        surface and "attachment_length" not in given
    )
    for name, (mean, cov) in (_DEFAULTS | (_SURFACE_DEFAULTS if surface else {})).items():
        if name not in given:
            given[name] = Lognormal(mean=mean, cov=cov)
            assumed.append(f"a lognormal {name} with mean {mean:g} and cov {cov:g}")
    require(not isinstance(given.get("exponent"), Marginal), "the exponent of a calibration must be a number")
    require(
        isinstance(given["stress_factor"], Normal | Lognormal), "stress_factor must be normal or lognormal"
    )
    given["stress_scale"] = given.pop("stress_factor")
    wall = "thickness" if surface or "critical_depth" in given else "critical_depth"
    return {wall: thickness, "exponent": _EXPONENT} | given, assumed


def _dependence(given: Correlation | None) -> dict[Any, Any]:
    require(isinstance(given, Mapping | None), "correlation must be a dict such as {'stress_factor': 0.5}")
    require(without_pairs(given) == dict(given or {}), "a calibration takes no correlation of two variables")
    return {
        "stress_scale" if name == "stress_factor" else name: value for name, value in (given or {}).items()
    }


def _scaled(marginal: Normal | Lognormal, factor: np.ndarray) -> Marginal:
    factor = one_if_alike(factor)
    if isinstance(marginal, Normal):
        return Normal(mean=np.asarray(marginal.location) * factor, std=np.asarray(marginal.scale) * factor)
    return Lognormal(log_mean=np.asarray(marginal.log_mean) + np.log(factor), log_std=marginal.log_std)
