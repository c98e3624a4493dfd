"""Count the firmware's costs under QEMU. It needs gcc-arm-none-eabi, libnewlib-arm-none-eabi and qemu-system-arm.

python -m benchmarks.firmware costs          rewrites estimator/filters/firmware/costs.json, after a change to the C
python -m benchmarks.firmware table DATA     prints the table of docs/performance.md
python -m benchmarks.firmware unseen FOLDER  scores it with a family, as `benchmarks.unseen` does. This needs no QEMU
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks import unseen
from benchmarks.firmware.accuracy import table, with_firmware
from benchmarks.firmware.costs import write_costs
from benchmarks.firmware.emulating import TOOLS, is_installed


def main() -> None:
    """Instruction counts do not depend on the machine, or on what else it is doing."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    jobs = parser.add_subparsers(dest="job", required=True)
    jobs.add_parser("costs")
    jobs.add_parser("table").add_argument("data", type=Path, help="the folder of public battery data")
    jobs.add_parser("unseen").add_argument("folders", type=Path, nargs="+")
    options = parser.parse_args()
    if options.job == "unseen":
        unseen.main(options.folders, with_firmware)
        return
    if not is_installed():
        parser.error(f"it needs {', '.join(TOOLS)}")
    with tempfile.TemporaryDirectory() as folder:
        if options.job == "costs":
            write_costs(Path(folder))
        else:
            for line in table(Path(folder), options.data):
                print(line, flush=True)


if __name__ == "__main__":
    main()
