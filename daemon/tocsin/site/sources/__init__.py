"""Tocsin's own kinds of source. Other packages add theirs through an entry point."""

from tocsin.site.sources.base import Source
from tocsin.site.sources.can import CanSource
from tocsin.site.sources.fibre import OptoDasSource, SerialSource, UdpSource
from tocsin.site.sources.file import FileSource
from tocsin.site.sources.mqtt import MqttSource

SOURCES: dict[str, type[Source]] = {
    "can": CanSource,
    "udp": UdpSource,
    "serial": SerialSource,
    "optodas": OptoDasSource,
    "mqtt": MqttSource,
    "file": FileSource,
}
