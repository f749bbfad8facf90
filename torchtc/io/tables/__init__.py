"""Tables: CSV, TSV, Excel and Parquet. Writing changes only the cells that were filled."""

from torchtc.io.tables import excel, parquet, text

FORMATS = [*text.FORMATS, *excel.FORMATS, *parquet.FORMATS]
