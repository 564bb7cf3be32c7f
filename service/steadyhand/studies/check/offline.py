"""What can be said of a controller file without a plant."""

from steadyhand.config.rules import control_problems
from steadyhand.config.schema import Config
from steadyhand.control.controller import Controller
from steadyhand.link.nodes import node_problems
from steadyhand.studies.check.findings import Finding, Severity


def review(config: Config) -> list[Finding]:
    """Raises `ConfigError` if no controller can be built from the file."""
    Controller(config).close()
    # A file that only advises, or is only simulated, can do without what mode on needs.
    severity = Severity.ERROR if config.mode == "on" else Severity.WARNING
    findings = [Finding.of(problem, severity) for problem in control_problems(config)]
    return findings + [Finding.of(problem) for problem in node_problems(config)]
