"""Subscriptions that never leave a display on a stale value."""

from typing import Any

from asyncua import ua
from asyncua.server.monitored_item_service import MonitoredItemService, MonitoredItemValues
from asyncua.server.subscription_service import SubscriptionService


class _SharedValues(MonitoredItemValues):
    """asyncua copies each value for each subscriber, at many times the cost of sending it."""

    def set_current_datavalue(self, cur_val: ua.DataValue) -> None:
        if cur_val.Value is not None and cur_val.Value.VariantType is ua.VariantType.ExtensionObject:
            super().set_current_datavalue(cur_val)  # the server changes its status structure in place
        else:
            self.old_dvalue, self.current_dvalue = self.current_dvalue, cur_val


class _EveryChange(MonitoredItemService):
    def _make_monitored_item_common(self, params: Any) -> Any:
        result, item = super()._make_monitored_item_common(params)
        item.mvalue = _SharedValues()
        return result, item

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
