"""OpenQASM 3 in the OpenPulse grammar, as its reference parser, the package `openpulse`, takes it.

The names of ports and the carriers' frequencies belong to the device, so the ports are numbered and the
frequencies are inputs of the program. A waveform has no sample period of its own, so a constant states it.
"""

import re

from .generators import Samples

_PROGRAM = re.compile(r"^\s*OPENQASM\s+\d", re.MULTILINE)


def is_openqasm(text: str) -> bool:
    return bool(_PROGRAM.search(text, 0, 10_000))


def _literal(sample: complex) -> str:
    return f"{sample.real + 0.0!r} {'-' if sample.imag < 0 else '+'} {abs(sample.imag)!r}im"


def as_openpulse(samples: Samples) -> str:
    channels = range(1, len(samples.scale) + 1)
    lines = [
        "OPENQASM 3.0;",
        'defcalgrammar "openpulse";',
        "",
        "// Each port must play one sample in this time.",
        f"const duration sample_period = {samples.period:.15e}s;",
        "// The carriers, in hertz.",
        *(f"input float frequency_{k};" for k in channels),
        "",
        "cal {",
    ]
    for k, values, scale in zip(channels, samples.values.T.tolist(), samples.scale.tolist(), strict=True):
        lines += [
            f"    port port_{k};",
            f"    frame frame_{k} = newframe(port_{k}, frequency_{k}, 0.0);",
            f"    // A sample of 1 is a drive of {scale!r}.",
            f"    waveform waveform_{k} = {{",
            ",\n".join(f"        {_literal(sample)}" for sample in values),
            "    };",
        ]
    plays = (f"    play(frame_{k}, waveform_{k});" for k in channels)
    return "\n".join([*lines, "}", "", "defcal pulse $0 {", *plays, "}", ""])
