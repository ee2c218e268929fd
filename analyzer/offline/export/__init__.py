"""Writers of the formats that ``convert`` makes and that are not plain text."""
