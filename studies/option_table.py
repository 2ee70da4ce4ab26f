"""A hook of MkDocs, which writes the table of shared options into the manual."""

from sealpop.options import OPTIONS, SECTIONS


def on_page_markdown(markdown, **_):
    rows = ["| In Python | On the command line | Meaning | Default |", "|---|---|---|---|"]
    for section in SECTIONS:
        rows.append(f"| **{section.__doc__}** | | | |")
        for name in section.__annotations__:
            flag = OPTIONS[name][1]
            flags = ", ".join(f"`{word}`" for word in flag.spelling.split() if word.startswith("--"))
            # Such a switch is on by default, and its help is about turning it off.
            name += "=False" if flag.default is True else ""
            rows.append(f"| `{name}` | {flags} | {flag.help} | {flag.shown_default} |")
    return markdown.replace("<!-- options -->", "\n".join(rows))
