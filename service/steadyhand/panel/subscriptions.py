"""Subscriptions that never leave a display on a stale value."""

from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService
from asyncua.server.subscription_service import SubscriptionService


class _EveryChange(MonitoredItemService):
    def _is_deadband_exceeded(self, values: Any, flt: ua.DataChangeFilter) -> bool:
        # asyncua's deadband loses a change to or from a Bad status. It also compares with the last sample instead of
        # the last report, which hides a slow drift for ever.
        return True


class Subscriptions(SubscriptionService):
    """Reports every change, whatever deadband a client asks for."""

    async def create_subscription(self, *args: Any, **kwargs: Any) -> ua.CreateSubscriptionResult:
        result = await super().create_subscription(*args, **kwargs)
        subscription = self.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = _EveryChange(subscription, self.aspace)
        return result
