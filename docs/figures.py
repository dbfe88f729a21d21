"""Draws the manual's figures again: `figures/NAME-FIGURE.png` is what its page writes to `results/NAME`.
Those of the gallery are what its Python saves.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).parent


def run(arguments: str, folder: Path) -> None:
    command = [sys.executable, "-m", "mspm_uq", *shlex.split(arguments, comments=True)]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run("examples .", folder)
        run("run studies/demo.toml", folder)
        shutil.copy(folder / "results/demo/overview.png", DOCS / "demo.png")
        gallery = re.findall(r"```python\n(.*?)```", (DOCS / "gallery.md").read_text("utf-8"), re.DOTALL)
        subprocess.run([sys.executable, "-c", "\n".join(gallery)], cwd=folder, check=True)
        for picture in folder.glob("gallery_*.png"):
            shutil.copy(picture, DOCS / "figures")
        for page in sorted(DOCS.glob("*.md")):
            text = page.read_text("utf-8")
            if not (figures := re.findall(r"\(figures/(\w+)-(\w+)\.png\)", text)):
                continue
            for study, file in re.findall(r"```toml\n(# (\S+\.toml)\n.*?)```", text, re.DOTALL):
                (folder / file).write_text(study, "utf-8")
            for arguments in re.findall(r"^mspm-uq (.*)", text, re.MULTILINE):
                run(arguments, folder)
            for result, figure in figures:
                shutil.copy(
                    folder / f"results/{result}/{figure}.png", DOCS / f"figures/{result}-{figure}.png"
                )
