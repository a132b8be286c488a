"""Which format a file is in, from its first bytes, checked against its extension."""

import codecs
import os
import re
import shlex
import stat
import zipfile

from fkaczmarz.errors import InputError
from fkaczmarz.io.faults import reading
from fkaczmarz.io.parts.versioned import refuse_versioned
from fkaczmarz.io.tables.text.file import COMPRESSED, open_bytes
from fkaczmarz.io.tables.text.octave import SAVE_AS_MAT, is_octave_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
#: For each format: what to call it, and its extensions, the usual one first.
_FORMATS = {
    "npy": ("a NumPy .npy file", ".npy"),
    "npz": ("a NumPy .npz archive", ".npz .zip"),
    "zarr": ("a zipped Zarr store", ".zip .zarr"),
    "hdf5": ("an HDF5 file", ".h5 .hdf5 .he5 .h5ad .loom .nc .nc4"),
    "matlab 7.3": ("a MAT-file", ".mat .h5 .hdf5"),
    "matlab": ("a MAT-file", ".mat"),
    "matrix market": ("a Matrix Market file", ".mtx .mm"),
    "parquet": ("a Parquet file", ".parquet .parq .pq"),
    "arrow": ("an Arrow file", ".arrow .feather .ipc .arrows"),
    "safetensors": ("a safetensors file", ".safetensors"),
    "bed": ("a PLINK .bed file", ".bed"),
    # Not .xls, which many programs give to plain text.
    "xlsx": ("an Excel workbook", ".xlsx .xlsm .xlsb .ods"),
    "jsonl": ("JSON Lines", ".jsonl .ndjson"),
    "text": ("text", ".csv .tsv .tab"),
}
BINARY_EXTENSIONS = tuple(
    extension
    for key, (_, extensions) in _FORMATS.items()
    if key not in ("text", "jsonl")
    for extension in extensions.split()
)
_SAVE = "Save the array as .npy, Zarr, HDF5 or CSV"
_EXPORT = "Save the table as Parquet or CSV"
_WITH_PANDAS = "Load it with pandas.{}, and save it with to_parquet"
_PICKLE = (
    "a pickle, which could run code",
    "If you trust it, load it in Python and save it as .npy or Parquet",
)
#: For pickles that have no signature: those of the oldest protocols, and joblib's compressed ones.
_PICKLE_EXTENSIONS = (".pkl", ".pickle", ".joblib")
#: Formats that are not read: a pattern for the first bytes after any decompression, a name, and the remedy.
_NOT_READ = (
    (rb"\x80[\x02-\x05]", *_PICKLE),
    (rb"CDF[\x01\x02\x05]", "a classic NetCDF file", "Convert it with: nccopy -k nc4 OLD.nc NEW.nc"),
    (rb"Octave-1-", "in Octave's binary format", SAVE_AS_MAT),
    (rb"PARE(?![ -~]{4})", "an encrypted Parquet file", "Save it without encryption"),
    (rb"FEA1", "a Feather file of version 1", "Save it again, as version 2 or as Parquet"),
    (rb"Obj\x01", "an Avro file", _EXPORT),
    (rb"SQLite format 3\0", "an SQLite database", _WITH_PANDAS.format("read_sql")),
    (rb"(?s).{8}DUCK.\0\0\0", "a DuckDB database", "Export the table with: COPY name TO 'name.parquet'"),
    (rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0", "a Stata file", _WITH_PANDAS.format("read_stata")),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB", "a SAS file", _WITH_PANDAS.format("read_sas")),
    (rb"\$FL[23]@\(#\)", "an SPSS file", _WITH_PANDAS.format("read_spss")),
    (rb"RD[AX][23]\n|X\n\0\0|A\n[23]\n\d{6}\n", "an R data file", "Save it from R with write.csv"),
    (rb"\x6c\x1b\0", "a PLINK .bed file in the old order", "Convert it with: plink --bfile NAME --make-bed"),
    (rb"\x6c\x1b[\x02-\x11]", "a PLINK .pgen file", "Convert it with: plink2 --pfile NAME --make-bed"),
    (rb"##fileformat=VCF|BCF\x02", "a VCF file", "Convert it with: plink2 --vcf FILE --make-bed"),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Decompress it with: zstd -d"),
    (rb"(?s).{257}ustar[\0 ]", "a tar archive", "Unpack it first"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Fetch it with: git lfs pull"),
    (
        rb'\s*(\[\s*[\[{]|\{\s*\n)(?![\s\S]*"weight_map")',
        "one JSON document",
        "Save it as JSON Lines, with a record on each line, or as Parquet",
    ),
    (
        # A label and then pairs of index and value, after any comments and rows of zeros.
        rb"(#.*\n|[-+.,\d]+ *\r?\n)*[-+.,\de]+( +qid:\d+)?([ \t]+\d+:[-+.\deE]+)+[ \t]*(#|\r?\n|\d*:?\Z)",
        "in LIBSVM's format",
        "Load it with sklearn.datasets.load_svmlight_file, and save X with scipy.sparse.save_npz and y with "
        "numpy.save",
    ),
)


def sniff(path: str) -> str:
    """The format of the file at ``path``. One that its extension contradicts is refused."""
    with reading(path, "file"):
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise InputError(f"{path} is a pipe or a device, which can be read only once. Save it to a file.")
        refuse_versioned(path, [path])
        found = _content(path)
    stem, extension = os.path.splitext(path.lower())
    if extension in (".gz", ".bz2", ".xz"):
        extension = os.path.splitext(stem)[1]
    if (found, extension) == ("text", ".bed"):
        # Tables of genomic intervals have this extension too.
        return "text"
    claimed = [title for title, extensions in _FORMATS.values() if extension in extensions.split()]
    if found is None:
        expected = claimed[0] if claimed else "in a format that fkaczmarz reads"
        remedy = "For MATLAB version 4, save it with -v7" if extension == ".mat" else _SAVE
        raise InputError(
            f"{path} is not {expected}: its first bytes are not recognised. If it is truncated or damaged, "
            f"restore it from a copy. {remedy}."
        )
    title, extensions = _FORMATS[found]
    if claimed and extension not in extensions.split():
        raise InputError(
            f"{path} is not {claimed[0]}, as its extension says, but {title}. If it is the right file, "
            f"rename it to end in {extensions.split()[0]}."
        )
    return found


def table_extension(path: str) -> str | None:
    """'parquet' or 'arrow', if the file's extension says so."""
    extension = os.path.splitext(path.lower())[1]
    return next((key for key in ("parquet", "arrow") if extension in _FORMATS[key][1].split()), None)


def table_format(path: str) -> str | None:
    """'parquet' or 'arrow', if the file's first bytes say so."""
    with open(path, "rb") as file:
        head, size = file.read(12), os.fstat(file.fileno()).st_size
        if head.startswith(b"PAR1") and (
            b"\x15" in head[4:8] or os.pread(file.fileno(), 4, size - 4) == b"PAR1"
        ):
            return "parquet"
    # A stream starts with a marker, the padded length of its schema, and a small offset into that.
    length, offset = (int.from_bytes(head[at : at + 4], "little") for at in (4, 8))
    stream = head.startswith(b"\xff\xff\xff\xff") and length % 8 == 0 and 0 < offset < length < size
    return "arrow" if stream or head.startswith(b"ARROW1\0\0") else None


def _content(path: str) -> str | None:
    with open(path, "rb") as file:
        head, size = file.read(128), os.fstat(file.fileno()).st_size
        if not head:
            raise InputError(f"{path} is empty (0 bytes). Check that it was written completely.")
        if head.startswith(b"\x93NUMPY"):
            return "npy"
        if head.startswith(b"\x6c\x1b\x01"):
            return "bed"
        if head.startswith((b"PK\3\4", b"PK\5\6")):
            return _archive(path)
        if found := table_format(path):
            return found
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            return "xlsx"
        # Its last byte is the length of a postscript that ends in the same letters.
        if head.startswith(b"ORC") and os.pread(file.fileno(), 3, max(0, size - 4)) == b"ORC":
            raise InputError(
                f"{path} is an ORC file, and is not read. {_EXPORT}, as with pandas.read_orc and to_parquet."
            )
        # Its header is JSON, after a length of eight bytes that is far below 2³².
        if head[4:9] == b"\0\0\0\0{":
            return "safetensors"
        if head[124:] in (b"\0\1IM", b"\1\0MI"):
            return "matlab"
        # A user block of any power of two may come before the signature.
        for offset in (0, *(2**power for power in range(9, size.bit_length()))):
            if os.pread(file.fileno(), len(_HDF5), offset) == _HDF5:
                return "matlab 7.3" if head.startswith(b"MATLAB") else "hdf5"
    return _text_format(path, compressed=head.startswith(tuple(COMPRESSED)))


def _text_format(path: str, *, compressed: bool) -> str | None:
    """Which kind of text a file holds, or None if it is binary. A known format that is not read is refused."""
    with open_bytes(path) as data:
        head = data.read(4096)
    for signature, title, remedy in _NOT_READ:
        if re.match(signature, head):
            raise InputError(f"{path} is {title}, and is not read. {remedy}.")
    if path.lower().endswith(_PICKLE_EXTENSIONS):
        raise InputError(f"{path} is {_PICKLE[0]}, and is not read. {_PICKLE[1]}.")
    # The ASCII characters tell the formats apart, and without the zero bytes they are the same in any encoding.
    start = head.replace(b"\0", b"").decode("ascii", "ignore").rstrip("\x1a")
    controls = sum(character < " " and not character.isspace() for character in start)
    is_binary = controls > 4 + len(head) // 50 or head.count(0) > 0.8 * len(head)
    if is_binary and not head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        if compressed:
            raise InputError(f"{path} is compressed, and only text is read that way. Decompress it first.")
        return None
    if start.lstrip().startswith("{") and '"weight_map"' in start:
        raise _shard_index(path, start)
    if is_octave_text(path, start) and path.lower().endswith(".mat"):
        raise InputError(f"{path} is not a MAT-file, but in Octave's text format. {SAVE_AS_MAT}.")
    if re.match(r'\s*\{\s*"(\\.|[^"\\])*"\s*:', start):
        return "jsonl"
    return "matrix market" if re.match(r"\s*%%?matrixmarket", start, re.IGNORECASE) else "text"


def _shard_index(path: str, start: str) -> InputError:
    entry = re.search(r'"weight_map"\s*:\s*\{\s*"([^"]+)"\s*:\s*"([^"]+)"', start)
    source = f"{os.path.join(os.path.dirname(path), entry[2])}::{entry[1]}" if entry else ""
    example = f", as in {shlex.quote(source)}" if source else ""
    return InputError(
        f"{path} is the index of a safetensors model in shards, and holds no tensors itself. Look up the tensor in "
        f"its weight_map, and name that shard{example}."
    )


def _archive(path: str) -> str:
    from fkaczmarz.io.arrays.zarr.archive import zarr_root

    with reading(path, "zip archive"), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if zarr_root(names) is not None:
        return "zarr"
    if not names or any(name.endswith(".npy") for name in names):
        return "npz"
    if "content.xml" in names or any(name.startswith("xl/workbook.") for name in names):
        return "xlsx"
    if any(name.endswith("/data.pkl") for name in names):
        raise InputError(
            f"{path} is a PyTorch checkpoint, and is not read: it is a pickle, which could run code. If you "
            "trust it, load it and save its tensors with safetensors.torch.save_file."
        )
    raise InputError(f"{path} is a zip archive with no .npy file or Zarr store in it. Unpack it first.")
