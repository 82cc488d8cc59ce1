"""The OPC UA services of the PLC in this process, as asyncua's client gives them. All of the connector runs on top."""

import asyncio
import itertools
from datetime import UTC, datetime

from asyncua import ua
from asyncua.client.ua_client import UaClientState

from vrft_agent.connectors.opcua.session import REQUEST_TIMEOUT

NAMESPACES = ["http://opcfoundation.org/UA/", "urn:server", "urn:plc"]
TIME = ua.NodeId("TIME", NAMESPACES.index("urn:plc"))
READ, WRITE = 0b01, 0b10


def status(name):
    return ua.StatusCode(getattr(ua.StatusCodes, name))


def wire_type(tag):
    return ua.VariantType["Int32" if tag.kind == "TIME" else tag.kind]


def value_of(tag):
    return ua.DataValue(
        ua.Variant(tag.raw, wire_type(tag)),
        status(tag.faults.get("status", "Good")),
        SourceTimestamp=datetime.fromtimestamp(tag.time, UTC),
    )


class Services:
    """One session, with one subscription that reports every change."""

    def __init__(self, plc):
        self.state, self._plc = UaClientState.CONNECTED, plc
        self._items, self._ids, self._queue = {}, itertools.count(1), []
        self._answers, self._publisher = [], None

    def close(self):
        self.state = UaClientState.DISCONNECTED
        self._forget(list(self._items))
        if self._publisher:
            self._publisher.cancel()
        for answer in self._answers:
            if not answer.done():
                answer.set_exception(ConnectionError())

    async def read(self, request):
        await self._arrive()
        return [self._read(item.NodeId, item.AttributeId) for item in request.NodesToRead]

    async def browse(self, request):
        await self._arrive()
        return [ua.BrowseResult() for _ in request.NodesToBrowse]

    async def history_read(self, request):
        """One page, with the value that held at its start. The fault `delay` holds up the answer."""
        await self._arrive()
        (wanted,), details = request.NodesToRead, request.HistoryReadDetails
        tag, start, end = self._plc.tags[wanted.NodeId.Identifier], details.StartTime, details.EndTime
        await asyncio.sleep(tag.faults.get("delay", 0))
        stamped = [(datetime.fromtimestamp(time, UTC), value) for time, value in sorted(tag.recorded.items())]
        page = [each for each in stamped if each[0] < start][-1:] + [each for each in stamped if start <= each[0] < end]
        values = [ua.DataValue(ua.Variant(value, wire_type(tag)), SourceTimestamp=stamp) for stamp, value in page]
        return [ua.HistoryReadResult(HistoryData=ua.HistoryData(values))]

    async def write(self, request):
        await self._arrive()
        answer, statuses = asyncio.get_running_loop().create_future(), [None] * len(request.NodesToWrite)
        self._answers.append(answer)
        for index, write in enumerate(request.NodesToWrite):

            def note(name, index=index):
                statuses[index] = status(name)
                if all(statuses) and not answer.done():
                    answer.set_result(statuses)

            self._plc.take_write(self._plc.tags[write.NodeId.Identifier], write.Value.Value, note)
        async with asyncio.timeout(REQUEST_TIMEOUT):
            return await answer

    async def create_subscription(self, request, callback):
        await self._arrive()
        interval = request.RequestedPublishingInterval
        self._publisher = asyncio.create_task(self._publish(interval / 1000, callback))
        return ua.CreateSubscriptionResult(1, interval, request.RequestedLifetimeCount, 1)

    async def create_monitored_items(self, request):
        await self._arrive()
        return [self._monitor(item.ItemToMonitor.NodeId, item.RequestedParameters) for item in request.ItemsToCreate]

    async def delete_monitored_items(self, request):
        await self._arrive()
        self._forget(request.MonitoredItemIds)
        return [status("Good") for _ in request.MonitoredItemIds]

    async def _arrive(self):
        await asyncio.sleep(0)
        self._plc.on_request()
        if self.state is not UaClientState.CONNECTED:
            raise ConnectionError
        self._plc.catch_up()

    def _read(self, node, attribute):
        tag = self._plc.tags.get(node.Identifier)
        if tag and attribute == ua.AttributeIds.Value:
            return value_of(tag)
        if tag:
            access = READ | WRITE * tag.writable
            value = {
                ua.AttributeIds.DataType: TIME if tag.kind == "TIME" else ua.NodeId(wire_type(tag).value),
                ua.AttributeIds.ValueRank: ua.ValueRank.Scalar.value,
                ua.AttributeIds.AccessLevel: access,
                ua.AttributeIds.UserAccessLevel: access,
                ua.AttributeIds.Historizing: bool(tag.recorded),
            }.get(attribute)
        else:
            value = {
                ua.ObjectIds.Server_NamespaceArray: NAMESPACES,
                ua.ObjectIds.Server_ServerStatus_State: ua.ServerState[self._plc.state].value,
                TIME.Identifier: ua.QualifiedName("TIME"),
            }.get(node.Identifier)
        if value is None:
            return ua.DataValue(StatusCode=status("BadAttributeIdInvalid" if tag else "BadNodeIdUnknown"))
        return ua.DataValue(ua.Variant(value))

    def _monitor(self, node, asked):
        def report():
            self._queue.append(ua.MonitoredItemNotification(asked.ClientHandle, value_of(tag)))

        tag, number = self._plc.tags[node.Identifier], next(self._ids)
        self._items[number] = tag, report
        tag.listeners.append(report)
        report()
        return ua.MonitoredItemCreateResult(status("Good"), number, asked.SamplingInterval, 2**31)

    def _forget(self, numbers):
        for number in numbers:
            tag, report = self._items.pop(number)
            tag.listeners.remove(report)

    async def _publish(self, interval, callback):
        number = 1
        while True:
            await asyncio.sleep(interval)
            self._plc.catch_up()
            data, self._queue = [ua.DataChangeNotification(self._queue)] if self._queue else [], []
            message = ua.NotificationMessage(SequenceNumber=number, NotificationData=data)
            number += bool(data)
            await callback(ua.PublishResult(1, NotificationMessage=message, MoreNotifications=False))
