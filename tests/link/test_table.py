"""Which hellos a server admits."""

from hamstream.link import MAX_LINKS, Carrier, Endpoint, LinkOptions, ServerHandshake, SessionTable
from hamstream.link.wire.greetings import NEW_SESSION, VERSION, Greeting, GreetingKind
from hamstream.link.wire.packets import Reason

SERVER_ID = 5


def new_table():
    return SessionTable(Endpoint(LinkOptions()), new_id=lambda: SERVER_ID)


def admit(table, *, client_id, server_id=NEW_SESSION, version=VERSION):
    hello = Greeting(
        GreetingKind.HELLO, version, detail=0, client_id=client_id, server_id=server_id
    )
    return table.admit(hello, now=0)


def test_a_client_of_an_earlier_version_is_refused():
    assert admit(new_table(), client_id=1, version=0) is Reason.VERSION


def test_a_client_of_a_later_version_is_admitted():
    assert admit(new_table(), client_id=1, version=9).client_id == 1


def test_a_server_whose_links_all_have_carriers_is_busy_at_its_limit():
    table = new_table()
    for client_id in range(MAX_LINKS):
        table.attach(admit(table, client_id=client_id), ServerHandshake(table, Carrier()))
    assert admit(table, client_id=MAX_LINKS) is Reason.BUSY


def test_a_known_client_with_the_wrong_server_id_is_unknown():
    table = new_table()
    admit(table, client_id=3)
    assert admit(table, client_id=3, server_id=SERVER_ID + 1) is Reason.UNKNOWN
