"""An OPC UA session that is always closed, respects the server's limits and fails with a remedy.

asyncua's own watchdog and reconnection are not used: the one trips on a short pause, and the other hides lost samples.
"""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from typing import Literal, TypeVar

from asyncua import Client, ua
from asyncua.client.ua_client import UaClient, UaClientState
from asyncua.client.ua_session import UaSession
from asyncua.ua.uaerrors import UaStatusCodeError

from vrft_agent.clock import HOST_CLOCK, Clock
from vrft_agent.connectors.opcua import security
from vrft_agent.connectors.opcua.errors import LinkError, LoginError, PlcError, RefusalError
from vrft_agent.connectors.opcua.spec import Endpoint

T = TypeVar("T")
R = TypeVar("R")

REQUEST_TIMEOUT = 10.0  # seconds; a small PLC needs several for the RSA handshake
CLOSE_TIMEOUT = 2.0  # seconds; a stalled link must not hold up a stop
SESSION_TIMEOUT = 30.0  # seconds after which the PLC may drop a session that a cut link left behind
MAX_NODES_PER_CALL = 500  # an S7 refuses more than 1,000, and not every server publishes its limit
RENEW_AT = 0.6  # of the token's lifetime; earlier than the standard's 0.75, so that a busy moment does not miss it

Service = Literal["read", "write", "browse", "monitor"]

_LIMITS: dict[Service, int] = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
    "browse": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerBrowse,
    "monitor": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
}
_TOO_MANY = "BadTooManyOperations"
_TOO_LARGE = (
    "BadRequestTooLarge",
    "BadResponseTooLarge",
    "BadEncodingLimitsExceeded",
    "BadTooManyMonitoredItems",
    "BadResourceUnavailable",
    "BadOutOfMemory",
)
_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityToken", "BadUserSignatureInvalid")
_CERTIFICATE_REFUSALS = ("BadSecurityChecksFailed", "BadCertificate")


class Session:
    """The services that the agent uses. Each raises LinkError, and nothing else, when the server or the link fails.

    `ahead` is the seconds by which the server's clock led the agent's when its history was last read.
    """

    def __init__(self, services: UaClient, min_service_level: int, clock: Clock) -> None:
        self.services, self.clock = services, clock
        self.limits = dict.fromkeys(_LIMITS, MAX_NODES_PER_CALL)
        self.ahead: float | None = None
        self._min_service_level = min_service_level
        self._unacknowledged: list[ua.SubscriptionAcknowledgement] = []

    def check_open(self) -> None:
        if self.services.state is not UaClientState.CONNECTED:
            raise LinkError(_CLOSED)

    async def call(self, request: Awaitable[R]) -> R:
        with _explained():
            return await request

    async def in_chunks(
        self,
        name: Service,
        service: Callable[[list[T]], Awaitable[list[R]]],
        items: Sequence[T],
        refused: Callable[[ua.StatusCode], R] | None = None,
    ) -> list[R]:
        """One result for each item, from as many calls as the server's limits require, published or not.

        `refused` makes the result for an item that is too much even on its own. A write that is too large is never
        sent again, since the server may have carried it out.
        """
        results: list[R] = []
        size = self.limits[name]
        while chunk := list(items[len(results) : len(results) + min(size, self.limits[name])]):
            try:
                answers = await self.call(service(chunk))
                size = 2 * len(chunk)
            except RefusalError as error:
                if error.status != _TOO_MANY and (error.status not in _TOO_LARGE or name == "write"):
                    raise
                if len(chunk) > 1:
                    size = len(chunk) // 2
                    if error.status == _TOO_MANY:
                        self.limits[name] = min(size, self.limits[name])
                    continue
                if refused is None:
                    raise
                answers = [refused(ua.StatusCode(getattr(ua.StatusCodes, error.status)))]
            if len(answers) != len(chunk):
                raise LinkError("the server answered for fewer tags than it was asked about. Check its diagnostics.")
            results += answers
        return results

    async def read(
        self, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        return await self.read_items([ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in nodes])

    async def read_items(self, items: Sequence[ua.ReadValueId]) -> list[ua.DataValue]:
        """Fresh values, each with its own status."""

        def service(chunk: list[ua.ReadValueId]) -> Awaitable[list[ua.DataValue]]:
            return self.services.read(
                ua.ReadParameters(MaxAge=0, TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=chunk)
            )

        return await self.in_chunks("read", service, items, lambda status: ua.DataValue(StatusCode=status))

    async def read_standard(self, *identifiers: int) -> list[object]:
        """The values of nodes that the standard defines, None where the server has none."""
        return [content(value) for value in await self.read([ua.NodeId(ua.Int32(i)) for i in identifiers])]

    async def republish(self, subscription: int, number: int) -> ua.NotificationMessage:
        """A message once more. The next Publish acknowledges it, or the server would keep it for the whole session."""
        message = await self.call(self.services.session.republish(subscription, number))
        if message.NotificationData:
            self._unacknowledged.append(ua.SubscriptionAcknowledgement(subscription, number))
        return message

    async def publish(self, acks: list[ua.SubscriptionAcknowledgement]) -> ua.PublishResponse:
        """Stands in for asyncua's own, whose loop acknowledges only the messages that came by it."""
        owed, self._unacknowledged = self._unacknowledged, []
        return await UaSession.publish(self.services.session, [*acks, *owed])

    async def namespaces(self) -> list[str]:
        """The namespace URIs by index, read anew each time, since a program download can move them."""
        (uris,) = await self.read_standard(ua.ObjectIds.Server_NamespaceArray)
        return uris if isinstance(uris, list) else []

    async def unfitness(self) -> str | None:
        """Why, by the server's own account, its values are not live process data just now; None if they are."""
        state, level = await self.read_standard(
            ua.ObjectIds.Server_ServerStatus_State, ua.ObjectIds.Server_ServiceLevel
        )
        if isinstance(state, int) and state != ua.ServerState.Running:
            name = next((known.name for known in ua.ServerState if known == state), state)
            return f"the server says that it is not running (its state is {name}). Start the PLC."
        if isinstance(level, int) and level < self._min_service_level:
            return (
                f"the server's ServiceLevel is {level}, so its values may not be live. Check its link to the PLC, or "
                "connect to its redundant partner. If it always reports that level, lower min_service_level."
            )
        return None


Connect = Callable[[Endpoint, Clock], AbstractAsyncContextManager[Session]]


def is_live(value: ua.DataValue) -> bool:
    """Whether the status is good, and the value comes from the process and was not forced by hand."""
    status = value.StatusCode.value if value.StatusCode else 0
    return not status >> 30 and status >> 16 != ua.StatusCodes.GoodLocalOverride >> 16


def content(value: ua.DataValue) -> object:
    """What a DataValue holds, or None unless it is live."""
    return value.Value.Value if value.Value is not None and is_live(value) else None


async def discover(endpoint: Endpoint) -> ua.EndpointDescription:
    """The server's offer that matches the configured security. Nothing in it is authenticated yet."""
    with _explained():
        return security.choose_offer(endpoint, await _client(endpoint).connect_and_get_server_endpoints())


@asynccontextmanager
async def open_session(endpoint: Endpoint, clock: Clock = HOST_CLOCK) -> AsyncIterator[Session]:
    offer = await discover(endpoint)
    client = _client(endpoint)
    renewal = None
    try:
        with _explained(handshake=endpoint):
            security.secure(client, endpoint, offer)
            await client.connect_socket()
            await client.send_hello()
            await client.open_secure_channel()
            renewal = asyncio.create_task(_renew(client))
            await client.create_session()
            await security.log_in(client, endpoint, offer)
        session = Session(client.uaclient, endpoint.min_service_level, clock)
        client.uaclient.session.publish = session.publish  # type: ignore[method-assign]
        for name, limit in zip(_LIMITS, await session.read_standard(*_LIMITS.values()), strict=True):
            if isinstance(limit, int) and limit > 0:
                session.limits[name] = min(limit, session.limits[name])
        yield session
    finally:
        if renewal:
            renewal.cancel()
        await _close(client)


def _client(endpoint: Endpoint) -> Client:
    # Every failure is reported here with its remedy, and asyncua's debug output would hold the password.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)
    client = Client(endpoint.url, timeout=REQUEST_TIMEOUT)
    client.name = client.description = "vrft-agent"
    client.application_uri = client.product_uri = "urn:vrft-agent"
    client.session_timeout = round(SESSION_TIMEOUT * 1000)
    return client


async def _renew(client: Client) -> None:
    """Keep the channel's token fresh. If that fails, drop the channel, so that the session's user notices."""
    with suppress(LinkError), _explained():
        while True:
            await asyncio.sleep(RENEW_AT * client.secure_channel_timeout / 1000)
            await client.open_secure_channel(renew=True)
            client.uaclient.revolve_security_token()
    client.disconnect_socket()


async def _close(client: Client) -> None:
    try:
        with suppress(LinkError), _explained():
            async with asyncio.timeout(CLOSE_TIMEOUT):
                await client.close_session()
                await client.close_secure_channel()
    finally:
        client.disconnect_socket()


_CLOSED = "the connection was closed. Check the network, and whether the PLC is restarting."


@contextmanager
def _explained(handshake: Endpoint | None = None) -> Iterator[None]:
    """Turn whatever asyncua raises, which includes bare exceptions on a malformed answer, into a LinkError."""
    try:
        yield
    except PlcError:
        raise
    except UaStatusCodeError as error:
        raise _refusal(ua.StatusCode(ua.UInt32(error.code)).name, handshake) from error
    except Exception as error:
        raise LinkError(_failure(error, handshake)) from None
    finally:
        # On Python 3.11, asyncio.wait_for swallows a cancellation that comes together with the answer.
        if (task := asyncio.current_task()) and task.cancelling():
            raise asyncio.CancelledError


def _refusal(status: str, handshake: Endpoint | None) -> LinkError:
    if handshake and status.startswith(_LOGIN_REFUSALS):
        return LoginError(
            f"the server refused the login ({status}). Check the user name and password, or that the server trusts "
            "the user certificate, and that the user may use OPC UA."
        )
    if handshake and status.startswith(_CERTIFICATE_REFUSALS):
        return LinkError(f"the server refused the agent's certificate ({status}). {_trust_remedy(handshake)}")
    if status == "BadTooManySessions":
        return LinkError("the server has no session free. Close another client, or raise the server's limit.")
    return RefusalError(status, f"the server answered {status}. Check its OPC UA settings and diagnostics.")


def _failure(error: Exception, handshake: Endpoint | None) -> str:
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused. Check the url's host and port, and that the PLC's OPC UA server is on."
    if isinstance(error, socket.gaierror):
        return "the host name is not known. Check the url."
    if isinstance(error, TimeoutError):
        return f"no answer in {REQUEST_TIMEOUT:g} s. Check the url, the network and any firewall on the way."
    # A server that distrusts a certificate hangs up, or sends a fault that asyncua meets with an assertion.
    if isinstance(error, ConnectionError | AssertionError) and handshake and handshake.security != "none":
        return f"the server refused the channel, most likely for the agent's certificate. {_trust_remedy(handshake)}"
    if isinstance(error, ConnectionError):
        return _CLOSED
    if isinstance(error, OSError):
        return f"the server cannot be reached ({error.strerror or error}). Check the url and the network."
    return f"the server's answer was not valid OPC UA ({type(error).__name__}). Check the url's host and port."


def _trust_remedy(endpoint: Endpoint) -> str:
    return f"Add {endpoint.identity.certificate} to the server's trusted certificates, and check the PLC's date."
