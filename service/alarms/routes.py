from typing import Annotated

from fastapi import Query

from service.alarms import actions, causes, records
from service.alarms.schemas import (
    AcceptRequest,
    ActionRequest,
    AlarmDetail,
    AlarmFilter,
    AlarmPage,
    CauseFilter,
    CausePage,
    CauseRequest,
    RecordedCause,
    ShelveRequest,
)
from service.web.context import Caller, Current
from service.web.fields import Id
from service.web.routing import router

operating = router("alarms", "predict")
engineering = router("alarms", "train")


@operating.get("/v1/alarms")
def list_alarms(wanted: Annotated[AlarmFilter, Query()], context: Current) -> AlarmPage:
    """Lists the alarms of all streams and units, the most recently raised first."""
    return records.page(context.database, wanted)


@operating.get("/v1/alarms/{alarm_id}")
def get_alarm(alarm_id: Id, context: Current) -> AlarmDetail:
    """One alarm, with its diagnosis and the actions taken on it."""
    with context.database.reading() as connection:
        return records.describe(connection, alarm_id)


@operating.post("/v1/alarms/{alarm_id}/acknowledge")
def acknowledge_alarm(
    alarm_id: Id, context: Current, caller: Caller, body: ActionRequest | None = None
) -> AlarmDetail:
    """Records who has seen the alarm. If it ends and returns after that, it is a new alarm."""
    return actions.acknowledge(context.database, alarm_id, body.reason if body else None, caller)


@operating.post("/v1/alarms/{alarm_id}/shelve")
def shelve_alarm(
    alarm_id: Id, body: ShelveRequest, context: Current, caller: Caller
) -> AlarmDetail:
    """Suppresses the alarm for a time, even if it ends and returns."""
    return actions.shelve(context.database, alarm_id, body.seconds, body.reason, caller)


@operating.post("/v1/alarms/{alarm_id}/unshelve")
def unshelve_alarm(
    alarm_id: Id, context: Current, caller: Caller, body: ActionRequest | None = None
) -> AlarmDetail:
    return actions.shelve(context.database, alarm_id, None, body.reason if body else None, caller)


@engineering.post("/v1/alarms/{alarm_id}/accept")
def accept_alarm(
    alarm_id: Id, body: AcceptRequest, context: Current, caller: Caller
) -> AlarmDetail:
    """Accepts the shift as the new normal: the alarm ends, and monitoring goes on from there."""
    return actions.accept(context, alarm_id, body.reason, caller)


@engineering.post("/v1/alarms/{alarm_id}/undo-acceptance")
def undo_alarm_acceptance(
    alarm_id: Id, context: Current, caller: Caller, body: ActionRequest | None = None
) -> AlarmDetail:
    """Restores the earlier normal. If the shift is still there, it raises a new alarm."""
    return actions.undo_acceptance(context, alarm_id, body.reason if body else None, caller)


@engineering.put("/v1/alarms/{alarm_id}/cause")
def record_alarm_cause(
    alarm_id: Id, body: CauseRequest, context: Current, caller: Caller
) -> RecordedCause:
    """Records or corrects the alarm's cause and remedy, and acknowledges it. The model's other
    alarms then name it in `resembles` if they are like it."""
    return actions.record_cause(context.database, alarm_id, body, caller)


@engineering.delete("/v1/alarms/{alarm_id}/cause", status_code=204)
def remove_alarm_cause(alarm_id: Id, context: Current, caller: Caller) -> None:
    actions.remove_cause(context.database, alarm_id, caller)


@operating.get("/v1/causes")
def list_causes(wanted: Annotated[CauseFilter, Query()], context: Current) -> CausePage:
    """Lists the recorded causes of alarms, the latest first."""
    return causes.page(context.database, wanted)
