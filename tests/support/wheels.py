"""Small packages of the tests' own: on an index that is a folder, and installed for the master alone."""

import zipfile
from pathlib import Path

LINUX = "py3-none-manylinux_2_28_x86_64"


def files_of(name, version, source="", requires=(), tag="py3-none-any"):
    info = f"{name.replace('-', '_')}-{version}.dist-info"
    metadata = [f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n"]
    files = {
        f"{name.replace('-', '_')}/__init__.py": f"VERSION = {version!r}\n{source}",
        f"{info}/METADATA": "".join(metadata + [f"Requires-Dist: {each}\n" for each in requires]),
        f"{info}/WHEEL": f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n",
    }
    return files | {f"{info}/RECORD": "".join(f"{each},,\n" for each in files)}


def write_wheel(folder, name, version, tag="py3-none-any", **options):
    path = Path(folder, f"{name.replace('-', '_')}-{version}-{tag}.whl")
    path.parent.mkdir(exist_ok=True)
    with zipfile.ZipFile(path, "w") as archive:
        for member, text in files_of(name, version, tag=tag, **options).items():
            archive.writestr(member, text)
    return path


def write_files(folder, files):
    for name, text in files.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text)


def use_only_the_index(monkeypatch, folder):
    folder.mkdir(exist_ok=True)
    monkeypatch.setenv("PIP_CONFIG_FILE", "/dev/null")
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(folder))
