import re
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, Field, model_validator

from engine import AlarmKind
from engine.hosting import Name, Number
from service.web.fields import Body, Page, Slug

State = Literal["disabled", "waiting", "starting", "up", "down"]
Security = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "none"]
Written = Literal[
    "prediction", "lower", "upper", "class", "probability", "is_valid", "alarm", "heartbeat"
]

OF_CLASSES = "class", "probability"
ESTIMATES = "prediction", "lower", "upper", *OF_CLASSES

_NODE_ID = re.compile(
    r"(ns=(?P<ns>[0-9]+);|nsu=[^;]+;)?"
    r"(i=(?P<i>[0-9]+)|s=.+|b=[A-Za-z0-9+/]+=*|g=(?i:[0-9a-f]{8}(-[0-9a-f]{4}){4}[0-9a-f]{8}))"
)


def address(*schemes: str) -> Callable[[str], str]:
    def check(url: str) -> str:
        try:
            parts = urlsplit(url)
            is_sound = parts.scheme in schemes and parts.hostname and parts.port != 0
        except ValueError:
            is_sound = False
        if not is_sound or not url.isprintable() or " " in url:
            examples = " or ".join(f"{scheme}://host" for scheme in schemes)
            raise ValueError(f"Give an address such as {examples}")
        if "@" in parts.netloc:
            raise ValueError("An address is stored and shown, so it may hold no login")
        return url

    return check


def _topic_filter(topic: str) -> str:
    if not re.fullmatch(r"((\+|[^/+#]*)/)*(\+|#|[^/+#]*)", topic) or topic.startswith("$share/"):
        raise ValueError("+ and # stand alone in a level, # only in the last; $share is not used")
    return topic


def _node_id(node: str) -> str:
    found = _NODE_ID.fullmatch(node)
    if not found or int(found["ns"] or 0) >= 2**16 or int(found["i"] or 0) >= 2**32:
        raise ValueError("Give a node's id, such as ns=2;s=Line1.Flow or nsu=urn:plant;i=1042")
    return node


SecretName = Annotated[
    str,
    Field(
        pattern=r"^[A-Za-z0-9_]+$",
        max_length=100,
        description="The name of a secret in the environment or in a file, not the secret itself.",
    ),
]
CaCertificate = Annotated[
    str, Field(max_length=100_000, description="PEM. By default the system's CAs are trusted.")
]
StreamChoice = Annotated[
    list[Slug] | None, Field(min_length=1, max_length=1000, description="By default all.")
]
WebUrl = Annotated[str, Field(max_length=2000), AfterValidator(address("https", "http"))]
Topic = Annotated[Name, AfterValidator(_topic_filter)]
NodeId = Annotated[Name, AfterValidator(_node_id)]


class Recipient(Body):
    """A receiver of alarms."""

    streams: StreamChoice = None
    kinds: list[AlarmKind] | None = Field(
        None, min_length=1, description="Alarm kinds. By default all."
    )


class ProtocolSettings(Body):
    protocol: ClassVar[str]

    @property
    def secrets(self) -> dict[str, str]:
        """The names of its secrets, by field."""
        return {field: name for field, name in self if field.endswith("_secret") and name}

    @property
    def fed_streams(self) -> list[str]:
        return []

    @property
    def named_streams(self) -> list[str]:
        return [*self.fed_streams, *((self.recipient and self.recipient.streams) or ())]

    @property
    def recipient(self) -> Recipient | None:
        return None


class WebhookSettings(Recipient, ProtocolSettings):
    protocol = "webhook"

    url: WebUrl | None = None
    url_secret: SecretName | None = None
    signing_secret: SecretName
    ca_certificate: CaCertificate | None = None

    @model_validator(mode="after")
    def _one_address(self) -> Self:
        if bool(self.url) == bool(self.url_secret):
            raise ValueError("Give `url`, or `url_secret` for one that holds a token")
        return self

    @property
    def recipient(self) -> Recipient:
        return self


class SettingsWithLogin(ProtocolSettings):
    username: Name | None = None
    password_secret: SecretName | None = None
    certificate_secret: SecretName | None = None

    @model_validator(mode="after")
    def _password_has_user(self) -> Self:
        if self.password_secret and not self.username:
            raise ValueError("`password_secret` needs `username`")
        return self


class MqttSubscription(Body):
    stream: Slug
    topics: list[Topic] = Field(min_length=1, max_length=1000)


class MqttPublishing(Recipient):
    prefix: str = Field("stagewise", pattern=r"^[^+#$][^+#]*$", max_length=200)
    results: bool = Field(True, description="False publishes only alarms.")


class MqttSettings(SettingsWithLogin):
    protocol = "mqtt"

    url: Annotated[str, Field(max_length=500), AfterValidator(address("mqtt", "mqtts"))]
    client_id: Name | None = Field(None, description="By default a random one, which it keeps.")
    ca_certificate: CaCertificate | None = None
    subscriptions: list[MqttSubscription] = Field([], max_length=1000)
    publish: MqttPublishing | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if (self.certificate_secret or self.ca_certificate) and self.url.lower()[:5] != "mqtts":
            raise ValueError("Certificates need an address with mqtts://")
        return self

    @property
    def fed_streams(self) -> list[str]:
        return [subscription.stream for subscription in self.subscriptions]

    @property
    def recipient(self) -> Recipient | None:
        return self.publish


class OpcUaSubscription(Body):
    stream: Slug
    nodes: list[NodeId] = Field(min_length=1, max_length=20_000)


class WriteBack(Body):
    node: NodeId
    stream: Slug
    value: Written
    column: Name | None = Field(
        None, description="The output, for a prediction, its bounds or a class."
    )

    @model_validator(mode="after")
    def _column_if_needed(self) -> Self:
        if (self.value in ESTIMATES) != bool(self.column):
            raise ValueError(
                "`column` goes with prediction, lower, upper, class and probability only"
            )
        return self


class OpcUaSettings(SettingsWithLogin):
    protocol = "opcua"

    url: Annotated[str, Field(max_length=500), AfterValidator(address("opc.tcp"))]
    security: Security = Field("Basic256Sha256", description="All but `none` sign and encrypt.")
    server_fingerprint: str | None = Field(
        None,
        pattern=r"^([0-9A-Fa-f]{2}:?){32}$",
        description="SHA-256 of the server's certificate. A test shows the one that it offers.",
    )
    sampling_seconds: Annotated[Number, Field(ge=0, le=3600)] = Field(
        1, description="The server's sampling interval; 0 is as fast as it can."
    )
    subscriptions: list[OpcUaSubscription] = Field([], max_length=1000)
    write_back: list[WriteBack] = Field([], max_length=1000)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.security == "none" and (self.server_fingerprint or self.certificate_secret):
            raise ValueError("With the `security` none, no certificate is used or checked")
        if self.security != "none" and not self.certificate_secret:
            raise ValueError("Encryption needs `certificate_secret`")
        written = [each.node for each in self.write_back]
        read = {node for subscription in self.subscriptions for node in subscription.nodes}
        if len(set(written) - read) < len(written):
            raise ValueError("`write_back` names a node twice, or one that is subscribed to")
        return self

    @property
    def fed_streams(self) -> list[str]:
        return [subscription.stream for subscription in self.subscriptions]

    @property
    def named_streams(self) -> list[str]:
        return [*self.fed_streams, *(each.stream for each in self.write_back)]


class ConnectionSettings(Body):
    """A connection's settings, with exactly one of the protocols."""

    mqtt: MqttSettings | None = None
    opcua: OpcUaSettings | None = None
    webhook: WebhookSettings | None = None
    is_enabled: bool = True

    @model_validator(mode="after")
    def _one_protocol(self) -> Self:
        if sum(isinstance(value, ProtocolSettings) for _, value in self) != 1:
            raise ValueError("Give one of `mqtt`, `opcua` and `webhook`")
        return self

    @property
    def chosen(self) -> ProtocolSettings:
        return next(value for _, value in self if isinstance(value, ProtocolSettings))

    @classmethod
    def stored(cls, row: Any) -> Self:
        return cls.model_validate({**row.settings, "is_enabled": row.is_enabled})


class Connection(ConnectionSettings):
    name: str
    changed_at: datetime
    changed_by: str
    state: State = Field(description="`waiting` means that no process has taken it up.")
    since: datetime = Field(description="When it last went up or down, or was started.")
    error: str | None = Field(description="Why it is down.")
    warnings: list[str]
    holder: str | None = Field(description="The host and the web process that run it.")
    received: int = Field(description="Messages stored.")
    sent: int = Field(description="Messages delivered, and values written.")
    unsent_alarms: int = Field(description="Alarm events that are still to be delivered.")


class ConnectionPage(Page[Connection]):
    pass


class ServerCertificate(BaseModel):
    fingerprint: str
    subject: str
    valid_until: datetime


class ConnectionTest(BaseModel):
    is_ok: bool
    error: str | None
    warnings: list[str]
    server_certificate: ServerCertificate | None = Field(
        description="The certificate that an OPC UA server offers."
    )


class BrowseRequest(ConnectionSettings):
    node: NodeId = Field("i=85", description="The parent node. By default Objects.")


class Node(BaseModel):
    node: str
    name: str
    is_variable: bool
    data_type: str | None
    value: str | None = Field(description="The value, as text.")
    status: str | None


class NodeList(BaseModel):
    items: list[Node] = Field(description="The first 10,000.")
