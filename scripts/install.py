"""Build .venv for ./run. The stamp is written last, so an interrupted install starts afresh."""

import fcntl
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
STAMP = VENV / "installed"


def install(stamp: str) -> None:
    python = VENV / "bin" / "python"
    if python.exists() and STAMP.exists() and STAMP.read_text() == stamp:
        return  # Another ./run did the work while this one waited.
    print("Installing the environment into .venv; this takes a minute or two, once.", flush=True)
    STAMP.unlink(missing_ok=True)
    shutil.rmtree(VENV, ignore_errors=True)
    # This interpreter may have lived in the folder that was just removed.
    base = getattr(sys, "_base_executable", sys.executable)
    subprocess.run([base, "-m", "venv", VENV], check=True)
    pip = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
    subprocess.run([*pip, "--requirement", ROOT / "requirements.lock"], check=True)
    subprocess.run([*pip, "--no-deps", "--no-build-isolation", "--editable", ROOT], check=True)
    # Without bytecode every workflow job would compile its imports again. This uses all cores.
    folders = (VENV / "lib", ROOT / "src")
    subprocess.run([python, "-m", "compileall", "-qq", "-j0", "-x", "/tests/", *folders])
    STAMP.write_text(stamp)


if __name__ == "__main__":
    with (ROOT / ".venv.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            install(sys.argv[1])
        except subprocess.CalledProcessError:
            sys.exit("The install failed, for the reason above. Run the command again to retry.")
