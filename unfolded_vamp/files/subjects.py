"""Which files of a folder are images in their own right, and whose scans they are."""

from pathlib import Path

from unfolded_vamp.files.volumes import TIFF, blamed_on, is_dicom, is_volume, suffix_of

Owner = tuple[str, str]  # the patient and the series. Either may be empty


def scans_and_owners(folder: Path, paths: list[Path]) -> tuple[dict[str, Path], dict[str, Owner]]:
    """By their names in the folder. Reports, and planes that another file brings, are left out."""
    owners, left_out = {}, _further_planes(paths)
    names = {path: path.relative_to(folder).as_posix() for path in paths}
    for path in filter(is_dicom, paths):
        from unfolded_vamp.files import dicom

        with blamed_on(path):
            scan = dicom.opened(path)
            if dicom.is_report(scan):
                left_out.add(path.resolve())
                continue
            # Without a series, the files of one folder stand for it.
            series = scan.get("SeriesInstanceUID") or f"{Path(names[path]).parent}/"
            owners[names[path]] = (str(scan.get("PatientID") or ""), str(series))
    return {name: path for path, name in names.items() if path.resolve() not in left_out}, owners


def _further_planes(paths: list[Path]) -> set[Path]:
    """Of an OME-TIFF in several files, all but the first that lists the others."""
    further: set[Path] = set()
    for path in paths:
        if suffix_of(path) in TIFF and path.resolve() not in further and is_volume(path):
            from unfolded_vamp.files.tiff import files_read_with

            with blamed_on(path):
                further |= files_read_with(path) - {path.resolve()}
    return further
