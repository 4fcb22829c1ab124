"""The service's Ed25519 keys, and text signed with them as a compact JWS (RFC 7515 and 8037)."""

import base64
import json
import secrets
from hashlib import sha256
from typing import Literal

import sqlalchemy as sa
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from clearing.documents.fields import Document
from freqclear.db.database import Database, insert_if_new, now
from freqclear.db.schema import signing_keys
from freqclear.logs import log
from freqclear.settings import Settings


class SignatureError(Exception):
    """The text is not something that one of these keys signed."""


class MissingKeyError(Exception):
    """The service has signed with a key that it no longer has, and must not quietly use another."""


class PublicKey(Document):
    """An Ed25519 key, as a JSON Web Key."""

    kty: Literal["OKP"] = "OKP"
    crv: Literal["Ed25519"] = "Ed25519"
    kid: str
    """The first 16 hexadecimal digits of the key's SHA-256."""
    x: str
    """The key, in base64url."""


class PublicKeys(Document):
    """A JSON Web Key Set."""

    keys: list[PublicKey]
    """Every key that the service has signed with, oldest first."""

    def verified(self, signed: str) -> bytes:
        """Check a JWS and return its payload. Raises `SignatureError`."""
        try:
            header, payload, signature = signed.split(".")
            key_id = json.loads(_from_base64url(header))["kid"]
            for each in self.keys:
                if each.kid == key_id:
                    key = Ed25519PublicKey.from_public_bytes(_from_base64url(each.x))
                    key.verify(_from_base64url(signature), f"{header}.{payload}".encode())
                    return _from_base64url(payload)
        except InvalidSignature:
            raise SignatureError("its signature is wrong") from None
        except (ValueError, LookupError, TypeError, RecursionError):
            raise SignatureError("it is not a receipt") from None
        raise SignatureError("it was signed with an unknown key")


class Signer:
    """Signs with the key in the settings, or else with one that the database keeps."""

    def __init__(self, database: Database, settings: Settings) -> None:
        with database.writing() as connection:
            earlier = connection.execute(signing_keys.select().order_by("created_at")).all()
            if settings.signing_key:
                private_hex, kept_hex = settings.signing_key.get_secret_value(), None
                connection.execute(signing_keys.update().values(private_key=None))
            else:
                kept = [row.private_key for row in earlier if row.private_key]
                if earlier and not kept:
                    raise MissingKeyError(
                        f"FREQCLEAR_SIGNING_KEY is not set, but key {earlier[-1].id} from that "
                        "setting has signed this database's receipts; set it again, or if it is "
                        "lost, set a new one from openssl rand -hex 32 and tell the providers"
                    )
                private_hex = kept_hex = min(kept, default=secrets.token_hex(32))
            self._key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(private_hex))
            public = self._key.public_key().public_bytes_raw()
            key_id = sha256(public).hexdigest()[:16]
            row = {
                "public_key": _to_base64url(public),
                "private_key": kept_hex,
                "created_at": now(),
            }
            if insert_if_new(connection, signing_keys, id=key_id, **row) and earlier:
                log.warning("the signing key has changed", old=earlier[-1].id, new=key_id)
        self._header = _to_base64url(json.dumps({"alg": "EdDSA", "kid": key_id}).encode())

    def sign(self, payload: str) -> str:
        """Return the payload as a compact JWS."""
        message = f"{self._header}.{_to_base64url(payload.encode())}"
        return f"{message}.{_to_base64url(self._key.sign(message.encode()))}"


def public_keys(connection: sa.Connection) -> PublicKeys:
    query = sa.select(signing_keys.c.id, signing_keys.c.public_key)
    rows = connection.execute(query.order_by(signing_keys.c.created_at))
    return PublicKeys(keys=[PublicKey(kid=row.id, x=row.public_key) for row in rows])


def _to_base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def _from_base64url(text: str) -> bytes:
    return base64.urlsafe_b64decode(text + "==")
