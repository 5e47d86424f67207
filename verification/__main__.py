import sys
from importlib import import_module

from verification.page import ROOT, rewrite

PARTS = ("cases", "calibration", "detection", "loo")

if __name__ == "__main__":
    passed = []
    for part in sys.argv[1:] or PARTS:
        if part not in PARTS:
            sys.exit(f"Choose among {', '.join(PARTS)}.")
        section = import_module(f"verification.{part}").run()
        rewrite(ROOT / "docs" / "verification.md", section)
        print(f"{section.title}: {'passed' if section.passed else 'FAILED'}\n\n{section.text}\n", flush=True)
        passed.append(section.passed)
    sys.exit(not all(passed))
