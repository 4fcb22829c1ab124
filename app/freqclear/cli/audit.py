"""Commands that check the service's record: audit and receipt."""

from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer
from pydantic import BaseModel, ValidationError

from freqclear.cli.io import CommandError, InputFile, report_errors, write_output
from freqclear.cli.service import open_database, read_settings
from freqclear.files.decoding import decode
from freqclear.files.saving import has_content
from freqclear.processes import fast_imports

if TYPE_CHECKING:
    from freqclear.access.signing import PublicKeys
    from freqclear.market.receipts import Receipt

M = TypeVar("M", bound=BaseModel)

commands = typer.Typer()

_MOST_FINDINGS = 200
# A reply spells out every default, so it can be several times the largest upload.
_LARGEST_REPLY = 2**30
_KEY_HELP = "A saved copy of GET /v1/public-key."


@commands.command()
@report_errors()
def audit(
    receipts: Annotated[
        list[Path] | None, typer.Option(help="A file of receipts, one to a line, that must hold.")
    ] = None,
    public_key: Annotated[
        Path | None, typer.Option(help=f"{_KEY_HELP} The database's keys by default.")
    ] = None,
    checkpoint: Annotated[
        list[Path] | None, typer.Option(help="A file from --save-checkpoint that must hold.")
    ] = None,
    save_checkpoint: Annotated[
        Path | None,
        typer.Option(help="After a clean audit, write where each chain ends. One there must hold."),
    ] = None,
) -> None:
    """Check the database against its own history. Exit code 1 means that they differ."""
    with fast_imports():
        from freqclear.access.signing import PublicKeys, public_keys
        from freqclear.market.audit import Checkpoint, Witness, audit_database, require_chained

    checkpoints = list(checkpoint or ())
    # The checkpoint that is about to be replaced may be the only evidence of a rollback.
    if save_checkpoint and str(save_checkpoint) != "-" and has_content(save_checkpoint):
        checkpoints.append(save_checkpoint)
    witnesses = [
        Witness(f"checkpoint {path}", head)
        for path in dict.fromkeys(checkpoints)
        for head in _read_document(path, Checkpoint, "a checkpoint").heads
    ]
    with open_database(read_settings()) as database:
        require_chained(database)
        if public_key:
            keys = _read_document(public_key, PublicKeys, "a set of public keys")
        else:
            with database.reading() as connection:
                keys = public_keys(connection)
        for path in receipts or ():
            for source, each in _verify_receipts(path, keys).items():
                witnesses.append(Witness(f"the receipt at {source}", each.head))
        report = audit_database(database, witnesses)

    if report.findings:
        raise CommandError.from_findings(report.findings, _MOST_FINDINGS)
    if save_checkpoint:
        renewed = Checkpoint(heads=report.heads).model_dump_json().encode()
        write_output(renewed, save_checkpoint, replace=True)
    events = sum(head.position for head in report.heads)
    typer.echo(
        f"The database agrees with its history: {events:,} events in {len(report.heads):,} chains.",
        err=str(save_checkpoint) == "-",
    )


@commands.command()
@report_errors()
def receipt(
    file: Annotated[Path, typer.Argument(help="Receipts, one to a line, or a reply's headers.")],
    public_key: Annotated[Path, typer.Option(help=_KEY_HELP)],
    request: Annotated[Path | None, typer.Option(help="The body or file that was sent.")] = None,
    reply: Annotated[Path | None, typer.Option(help="The body of the reply.")] = None,
) -> None:
    """Check receipts offline, and print what they say. Exit code 1 means that one is false."""
    from freqclear.access.signing import PublicKeys

    verified = _verify_receipts(
        file, _read_document(public_key, PublicKeys, "a set of public keys")
    ).values()
    _require_hash_in(request, {each.request_sha256 for each in verified})
    _require_hash_in(reply, {each.reply_sha256 for each in verified})
    write_output("".join(f"{each.model_dump_json()}\n" for each in verified).encode())


def _verify_receipts(path: Path, keys: "PublicKeys") -> dict[str, "Receipt"]:
    """Check each signature in a file, and return the receipts by their place in it."""
    from freqclear.access.signing import SignatureError
    from freqclear.market.receipts import Receipt, find_receipts_in_text

    source, verified = InputFile.read(path), {}
    with source.reading() as data:
        text = decode(data)
    for number, signed in find_receipts_in_text(text):
        place = f"{source.name}, line {number}"
        try:
            verified[place] = Receipt.verified(signed, keys)
        except SignatureError as error:
            raise CommandError(f"{place}: {error}", exit_code=1) from None
    if not verified:
        raise source.refusal(["it holds no receipt"])
    return verified


def _require_hash_in(path: Path | None, hashes: set[str | None]) -> None:
    if path and sha256(InputFile.read(path, _LARGEST_REPLY).data).hexdigest() not in hashes:
        raise CommandError(f"{path}: the receipt is not for these bytes", exit_code=1)


def _read_document(path: Path, model: type[M], what: str) -> M:
    source = InputFile.read(path)
    try:
        return model.model_validate_json(source.data)
    except ValidationError:
        raise source.refusal([f"it is not {what}"]) from None
