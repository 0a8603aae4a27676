"""The manual's certificate recipe and Ignition script, run as they are printed."""

from types import SimpleNamespace as Stub
from unittest.mock import Mock

import pytest
from cryptography import x509

from tests.service.connecting.plant import STEPS, from_the_manual, new_stream, results


@pytest.mark.slow
def test_the_certificate_is_an_applications_and_no_authoritys(secrets_dir):
    """OPC UA Part 6, 6.2.2 lists what an application's self-signed certificate must have."""
    found = x509.load_pem_x509_certificate((secrets_dir / "stagewise.crt").read_bytes()).extensions
    assert found.get_extension_for_class(x509.BasicConstraints).value.ca is False
    usage = found.get_extension_for_class(x509.KeyUsage).value
    assert usage.digital_signature
    assert usage.content_commitment
    assert usage.key_encipherment
    assert usage.data_encipherment
    assert usage.key_cert_sign


@pytest.mark.slow
def test_the_ignition_script_keeps_its_client_and_logs_what_goes_wrong(site):
    """A stand-in for Ignition's `system` passes the script's calls to a real server."""
    stream, system = new_stream(site), Mock()

    def post(url, data, **_):
        answer = site.post(url.removeprefix("http://stagewise:8000"), json=data)
        status, text = answer.status_code, answer.text
        return Stub(good=answer.is_success, statusCode=status, text=text, json=answer.json())

    def send(step):
        good = Stub(isGood=lambda: True)
        system.tag.readBlocking = lambda paths: [
            Stub(value=step["values"][path], quality=good) for path in paths
        ]
        system.date.now().toInstant().toString.return_value = step["time"].isoformat()
        script["send"]()

    system.net.httpClient.return_value.post = post
    script, logger = {"system": system}, system.util.getLogger()
    exec(from_the_manual("python", "httpClient"), script)
    script["PATHS"] = {name: name for name in STEPS[0]["values"]}
    send(STEPS[0])
    assert "404" in logger.error.call_args.args[0]
    script["URL"] = script["URL"].replace("line-1", stream)
    for step in STEPS[1:3]:
        send(step)
    assert (len(results(site, stream)), logger.error.call_count) == (2, 1)
    logger.warn.assert_not_called()
    send(STEPS[1])  # a repeat
    logger.warn.assert_called_once()
    system.net.httpClient.assert_called_once()
