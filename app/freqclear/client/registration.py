"""The client's methods for providers, their qualification, and keys."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from freqclear.client.connection import Connection, Ref, url_path
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import UNSET, Unset, encode_json, given_fields


class RegistrationMethods(Connection):
    """These are the operator's, but a provider may read its own record and rotate its own key."""

    def me(self) -> Reply:
        """Read whose key this client has.

        Returns:
            The key's name, role and provider, and that provider's qualification.
        """
        return self._get("/me")

    def providers(self) -> Rows:
        """List the registered providers.

        Returns:
            The providers with their qualifications, by name.
        """
        return self._list("/providers")

    def provider(self, name: str) -> Reply:
        """Read one provider. A provider sees only itself.

        Args:
            name: The provider's name.

        Returns:
            The provider with its qualification. Its `etag` serves as `if_match` for
            `qualify_provider`.
        """
        return self._get(url_path("providers", name))

    def register_provider(
        self,
        name: str,
        *,
        max_mw: float | Unset | None = UNSET,
        max_mws: float | Unset | None = UNSET,
        max_unit_mw: float | Unset | None = UNSET,
        min_delay_s: float | Unset | None = UNSET,
        min_full_delivery_s: float | Unset | None = UNSET,
        kinds: Sequence[str] | Unset | None = UNSET,
        products: Sequence[str] | Unset | None = UNSET,
        zones: Sequence[str] | Unset | None = UNSET,
        allowance_share: float | Unset | None = UNSET,
        losses: Sequence[str] | Unset | None = UNSET,
        may_declare: Sequence[str] | Unset | None = UNSET,
        counted_share: float | Unset = UNSET,
    ) -> Reply:
        """Register a provider. By default it has no limits and no permissions.

        `losses` and `may_declare` are permissions: left out they allow nothing, and None allows
        everything.

        Args:
            name: What its offers call it.
            max_mw: The most that its offers could win at one time, in all auctions, in MW.
            max_mws: The same for inertia, in MW.s.
            max_unit_mw: The largest generating unit, store or renewable that it may offer, in MW.
            min_delay_s: The soonest after a loss that its response may start, in seconds.
            min_full_delivery_s: The soonest after a loss that its response may reach full power,
                in seconds.
            kinds: The kinds of offer that it may make.
            products: The products that it may offer. Each of its responses must then name one.
            zones: The zones that it may offer in. Each of its offers must then name one.
            allowance_share: Its fraction of each limit on an auction's size, in place of the
                service's setting.
            losses: The names of the losses that it may reduce.
            may_declare: Which of `must_run`, `credible_loss` and `aggregate` it may set.
            counted_share: The part of its response that is relied on, and paid, from 0 to 1.

        Returns:
            Its `name` and its `api_key`. The key is shown only this once, so if the reply is
            lost, call `rotate_provider_key`.

        Raises:
            ConflictError: The name is taken.
        """
        qualification = given_fields(
            max_mw=max_mw,
            max_mws=max_mws,
            max_unit_mw=max_unit_mw,
            min_delay_s=min_delay_s,
            min_full_delivery_s=min_full_delivery_s,
            kinds=kinds,
            products=products,
            zones=zones,
            allowance_share=allowance_share,
            losses=losses,
            may_declare=may_declare,
            counted_share=counted_share,
        )
        body = encode_json({"name": name, "qualification": qualification})
        return self._write("POST", "/providers", body, retry="if_not_served")

    def qualify_provider(
        self, name: str, qualification: Mapping[str, Any], *, if_match: str | None = None
    ) -> Reply:
        """Replace a provider's whole qualification.

        Args:
            name: The provider's name.
            qualification: Its limits and permissions, with the names that `register_provider` has.
            if_match: The `etag` of the provider as it was read.

        Returns:
            The changed provider.

        Raises:
            ConflictError: An offer in an open auction would be beyond the new limits.
            ChangedError: The provider has changed since `if_match` was read.
        """
        path = url_path("providers", name, "qualification")
        return self._write("PUT", path, encode_json(qualification), if_match=if_match)

    def suggested_share(self, name: str) -> Reply:
        """Read the `counted_share` that a provider's closed assessments suggest.

        It changes nothing. To apply it, put it in the qualification with `qualify_provider`.

        Args:
            name: The provider's name. A provider may give only its own.

        Returns:
            Its present `counted_share`, the `suggested_share` or None if it has no record, an
            `explanation`, and the MWh and the mean factor in each of the `auctions` behind it.
        """
        return self._get(url_path("providers", name, "suggested-share"))

    def rotate_provider_key(self, name: str) -> Reply:
        """Replace a provider's shared key. The old one stops working at once.

        Args:
            name: The provider's name.

        Returns:
            Its `name` and its new `api_key`, which is shown only this once.
        """
        return self._write("POST", url_path("providers", name, "key"), retry="if_not_served")

    def revoke_provider_key(self, name: str) -> None:
        """Revoke a provider's shared key and its people's keys. Its offers stand.

        Args:
            name: The provider's name.
        """
        self._write("DELETE", url_path("providers", name, "key"), retry="always")

    def personal_keys(self, *, provider: str | None = None) -> Rows:
        """List the keys that were issued to people, including those that are revoked.

        Args:
            provider: Only the keys of this provider's people.

        Returns:
            Each key's id, name and role, by name. They never include the secret.
        """
        return self._list("/keys", provider=provider)

    def issue_key(
        self,
        name: str,
        role: Literal["operator", "auditor", "trader", "viewer"],
        provider: str | None = None,
    ) -> Reply:
        """Issue a key to one person, so that the history shows who did what.

        Args:
            name: The person, desk or program, as the history will name it.
            role: What the key may do. An auditor and a viewer only read.
            provider: Whom a trader or a viewer works for.

        Returns:
            The key's `id` and its `api_key`, which is shown only this once.
        """
        body = encode_json({"name": name, "role": role, "provider": provider})
        return self._write("POST", "/keys", body, retry="if_not_served")

    def revoke_key(self, key: Ref) -> None:
        """Revoke a person's key, and end its sessions in the console. Its offers stand.

        Args:
            key: A key from `personal_keys` or `issue_key`, or its id.
        """
        self._write("DELETE", url_path("keys", key), retry="always")
