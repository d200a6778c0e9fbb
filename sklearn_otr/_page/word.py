"""A report as a Word file, with real tables."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._summary.layout import Table
from .images import Section, for_xml

_WIDTH, _HEIGHT = 6.5, 8.0  # of the text on a page, in inches


def write_word(title: str, sections: Sequence[Section], footer: str, path: Path) -> None:
    try:
        import docx
        from docx.shared import Inches, Pt
    except ImportError as error:
        raise ImportError(
            "A Word file needs python-docx. Install the extra sklearn_otr[report]: in a clone, "
            "pip install '.[report]'."
        ) from error
    document: Any = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    document.add_heading(for_xml(title), 0)
    for section in sections:
        if section.heading:
            document.add_heading(for_xml(section.heading), 1)
        if section.figure is not None:
            picture = document.add_picture(io.BytesIO(section.figure.png()), Inches(_WIDTH))
            scale = min(Inches(_HEIGHT) / picture.height, 1.0)
            picture.width, picture.height = int(picture.width * scale), int(picture.height * scale)
            if section.figure.caption:
                document.add_paragraph(for_xml(section.figure.caption), "Caption")
        for block in section.blocks:
            if isinstance(block, Table):
                _add_table(document, block)
                continue
            paragraph = document.add_paragraph()
            if block.is_warning:
                paragraph.add_run("Warning: ").bold = True
            paragraph.add_run(for_xml(block.text))
    document.add_paragraph().add_run(for_xml(footer)).font.size = Pt(8)
    # A failure must not leave half a file in place of the user's.
    document.save(whole := io.BytesIO())
    path.write_bytes(whole.getvalue())


def _add_table(document: Any, given: Table) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.shared import Inches, Pt

    table = document.add_table(0, len(given.rows[0]), "Light List")
    table.autofit = False
    # No word is broken, and the rest of the width goes to the longer texts.
    lengths = [
        3
        + max(len(word) for text in column for word in [*text.split(), " "])
        + min(max(map(len, column[1:]), default=0), 40) / 2
        for column in zip(*given.rows, strict=True)
    ]
    margins = min(0.15, _WIDTH / 2 / len(lengths))  # inches of a cell that hold no text
    for column, length in zip(table.columns, lengths, strict=True):
        column.width = Inches(margins + (_WIDTH - margins * len(lengths)) * length / sum(lengths))
    element = document.element.body.tbl_lst[-1]
    for number, texts in enumerate(given.rows):
        row = table.add_row()
        # The header is repeated on each page, and no row is broken across two.
        element[-1].get_or_add_trPr().append(
            OxmlElement("w:cantSplit" if number else "w:tblHeader")
        )
        for at, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            run = cell.paragraphs[0].add_run(for_xml(text))
            run.font.size, run.bold = Pt(9 if sum(lengths) < 110 else 7), not number
            cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT if at else None
    document.add_paragraph()
