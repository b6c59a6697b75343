"""This module reads a folder with one subfolder of images for each class, or with splits of that kind."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from sgc.activity import activity, tracked
from sgc.data.dataset import MOST_IN_MEMORY, Array, Dataset, Samples, gathered, number_labels
from sgc.data.formats import pixels
from sgc.errors import InputError
from sgc.files.names import VALIDATION_SPLITS, name_key, split_name_of, tidy
from sgc.messages import Setting, counted, in_bytes, listed

Labelled = list[tuple[Path, str]]


def is_hidden(path: Path) -> bool:
    return path.name.startswith((".", "__MACOSX"))


def visible(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if not is_hidden(path))


def find_images(folder: Path) -> tuple[list[Path], list[str]]:
    """Return every image below the folder in sorted order, and a note on the rest."""
    found = list[Path]()
    skipped = list[Path]()
    with activity(f"Listing the files in {folder.name}") as progress:
        for path in _walk(folder, ()):
            if path.is_file() and not is_hidden(path) and pixels.is_image(path):
                found.append(path)
            else:
                skipped.append(path)
            progress.done += 1
    if not skipped:
        return found, []
    names = listed((path.relative_to(folder) for path in skipped), 4)
    count = counted(len(skipped), "file")
    return found, [f"Skipped {count}, as hidden or no image that sgc reads: {names}."]


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """A hidden or empty folder counts as a file, and so does a link to a folder above."""
    above = (*above, folder.resolve())
    for path in sorted(folder.iterdir()):
        if path.is_dir() and not is_hidden(path) and path.resolve() not in above and any(path.iterdir()):
            yield from _walk(path, above)
        else:
            yield path


def _by_folder(root: Path, paths: Sequence[Path]) -> dict[Path, list[Path]]:
    """Group the paths by subfolder, and skip any folders that only wrap the others."""
    groups: dict[Path, list[Path]] = {}
    for path in paths:
        if len(path.parts) > len(root.parts) + 1:
            groups.setdefault(root / path.parts[len(root.parts)], []).append(path)
    return (len(groups) == 1 and _by_folder(*next(iter(groups.items())))) or groups


def _labelled(groups: Mapping[Path, list[Path]]) -> Labelled:
    return [(path, tidy(folder.name)) for folder, paths in groups.items() for path in paths]


def _parts(folder: Path, images: Sequence[Path]) -> list[Labelled]:
    groups = _by_folder(folder, images)
    named = sorted(((*split_name_of(path.name), path) for path in groups), key=lambda each: len(each[1]))
    roots = {part: [path for split, _, path in named if split == part] for part in ("train", *VALIDATION_SPLITS)}
    classes = {}
    if roots["train"]:
        classes = _by_folder(roots["train"][0], groups[roots["train"][0]])
    if not classes:
        if len(groups) > 1 and roots["train"] and all(part for part, _, _ in named):
            raise InputError(
                f"{roots['train'][0]} holds images with no classes", remedy="put each class in a folder inside it"
            )
        return [_labelled(groups)]  # "trains" may be the name of a class.
    train = _labelled(classes)
    exact = {label for _, label in train}
    spelling = {name_key(label): label for label in sorted(exact)}
    for root in (root for part in VALIDATION_SPLITS for root in roots[part]):
        labelled = _labelled(_by_folder(root, groups[root]))
        matched = ((path, label if label in exact else spelling.get(name_key(label))) for path, label in labelled)
        validation = [(path, label) for path, label in matched if label]
        if validation:
            return [train, validation]
    return [train]


def read_images(folder: Path, size: int | None) -> Dataset:
    images, notes = find_images(folder)
    parts = _parts(folder, images)
    if not parts[0]:
        raise InputError(
            f"{folder} holds no data that sgc reads",
            remedy="it needs IDX or CIFAR files, x.npy and y.npy, or one folder of images for each class",
        )
    paths = [path for part in parts for path, _ in part]
    unused = sorted(set(images).difference(paths))
    if unused:
        folders = listed(dict.fromkeys(path.parent.relative_to(folder) for path in unused), 4)
        notes.append(
            f"Set aside {len(unused):,} images in {folders}: they are unlabelled, of a class that is not trained on, "
            "or of a second validation split."
        )
    info = pixels.inspect_images(paths)
    if info.levels:
        notes.append("Images of more than 8 bits were mapped to bytes, from {:g} to {:g}.".format(*info.levels))
    if info.transparent:
        notes.append(f"{info.transparent:,} images may have transparent parts, which were laid on grey.")
    if info.with_frames:
        notes.append(f"{info.with_frames:,} images have several frames, of which the first was read.")
    square = (size, size) if size else None
    decoded = (pixels.decode(path, grey=info.grey, levels=info.levels, size=square) for path in paths)
    return assemble(parts, decoded, tuple(notes), info.levels)


def assemble(
    parts: Sequence[Labelled],
    decoded: Iterator[Array],
    notes: tuple[str, ...] = (),
    levels: pixels.Levels | None = None,
) -> Dataset:
    paths = [path for part in parts for path, _ in part]

    def alike() -> Iterator[Array]:
        shape = None
        for path, image in zip(tracked("Decoding the images", paths), decoded, strict=True):
            if shape is None:
                _require_room(len(paths), image)
            shape = shape or image.shape
            if image.shape != shape:
                raise InputError(
                    f"{path} is {image.shape[2]}x{image.shape[1]} and {paths[0]} is {shape[2]}x{shape[1]}",
                    remedy="pass " + Setting("image_size") + " to bring them to one size",
                )
            yield image[None]

    classes, labels = number_labels(*([name for _, name in part] for part in parts))
    train, *test = map(Samples, np.split(gathered(alike(), len(paths)), [len(parts[0])]), labels)
    return Dataset(train, test[0] if test else None, classes, notes, levels)


def _require_room(count: int, image: Array) -> None:
    """Decoded images that are too many for memory go to a temporary file."""
    free = shutil.disk_usage(tempfile.gettempdir()).free
    if count * image.nbytes > max(free, MOST_IN_MEMORY):
        raise InputError(
            f"{count:,} images of {image.shape[2]}x{image.shape[1]} take {in_bytes(count * image.nbytes)}, "
            f"and {in_bytes(free)} are free",
            remedy="pass " + Setting("image_size", 64) + ", or set TMPDIR to a larger disk",
        )
