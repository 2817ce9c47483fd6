"""How far a compressed file may expand, so that a small one cannot fill the memory."""

import gzip
import io
import zipfile
from typing import Any

from admblp.errors import DataError

# A file may expand to the larger of this many bytes and this multiple of its own size.
ALWAYS, RATIO = 10**9, 500
BATCH_ROWS = 65_536


class Allowance:
    """The bytes that a file may still expand to."""

    def __init__(self, file: str, size: int) -> None:
        self.file, self.limit, self.spent = file, max(ALWAYS, RATIO * size), 0

    def spend(self, size: int) -> None:
        self.spent += size
        if self.spent > self.limit:
            raise DataError(
                f"{self.file} expands to more than {self.limit / 1e9:,.3g} GB, the limit for a file of its "
                "size. If it holds data that you trust, read them with pandas and pass the table."
            )

    def gunzip(self, data: bytes) -> bytes:
        """The contents of a gzip file."""
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream, io.BytesIO() as contents:
            while piece := stream.read(1 << 20):
                self.spend(len(piece))
                contents.write(piece)
            return contents.getvalue()

    def admit_zip(self, archive: zipfile.ZipFile) -> None:
        """Count the sizes that a ZIP file declares, before anything in it is read."""
        for member in archive.infolist():
            # zipfile expands the other methods without a bound.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile(f"{member.filename} has an unusual compression")
            self.spend(member.file_size)

    def admit_parquet(self, source: Any) -> None:
        """Count the cells that a `ParquetFile` declares, at eight bytes or more each, and then its text."""
        metadata, longest = source.metadata, 0
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            for cells in map(group.column, range(group.num_columns)):
                self.spend(max(8 * cells.num_values, 8 * group.num_rows, cells.total_uncompressed_size))
                if cells.physical_type.endswith("BYTE_ARRAY"):
                    longest = max(longest, cells.total_uncompressed_size)
        if longest * metadata.num_rows * metadata.num_columns > self.limit:
            self._admit_text(source, min(max(self.limit // longest, 1), BATCH_ROWS))

    def _admit_text(self, source: Any, rows: int) -> None:
        """One stored word can fill many cells, so they are measured a few `rows` at a time."""
        import pyarrow.types

        for field in source.schema_arrow:
            if not (pyarrow.types.is_primitive(field.type) or pyarrow.types.is_dictionary(field.type)):
                for batch in source.iter_batches(rows, columns=[field.name], use_threads=False):
                    self.spend(max(batch.nbytes - 8 * len(batch), 0))
