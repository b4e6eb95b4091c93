"""The keys of a user's own program."""

import pytest

from rpwa_plugin.scenario.model import Image, Request


def web(keys):
    sizes = "deadline: 10ms, cycles_per_request: 2e6, min_cpu: 1GHz, max_cpu: 2GHz, rate: 60"
    return f"{{web: {{{sizes}, port: 80, {keys}}}}}"


def test_a_request_with_a_body_from_a_file(load, write):
    write("cat.png", b"\x89PNG\r\n\0")
    keys = "request: {path: /resize, headers: {Content-Type: image/png}, body_file: cat.png}"
    service = load(types=web(f"command: x, protocol: http, {keys}")).types["web"].service
    assert service.path == "/resize"
    assert service.request == Request("POST", (("Content-Type", "image/png"),), b"\x89PNG\r\n\0")


def test_the_environment_stays_text(load):
    service = load(types=web("command: x, env: {A: 01, B: no, C: '', D: '$A b'}")).types["web"]
    assert service.service.env == (("A", "01"), ("B", "no"), ("C", ""), ("D", "$A b"))


@pytest.mark.parametrize(
    ("written", "transport", "file", "reference"),
    [
        ("docker://quay.io:443/a/b:1", "docker", None, "//quay.io:443/a/b:1"),
        ("docker-archive:x.tar", "docker-archive", "x.tar", ""),
        ("docker-archive:x.tar:a/b:1", "docker-archive", "x.tar", "a/b:1"),
        ("oci:dir:v1", "oci", "dir", "v1"),
    ],
)
def test_an_image_is_spelt_as_for_skopeo(load, tmp_path, written, transport, file, reference):
    service = load(types=web(f"image: '{written}'")).types["web"].service
    assert service.image == Image(transport, file and tmp_path / file, reference)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ("env: {A: b}", "Add its 'command' or 'image'"),
        ("image: 'nginx:alpine'", "docker://NAME:TAG"),
        ("image: 'docker://--help'", "docker://NAME:TAG"),
        ("image: 'oci:a', directory: b", "its own working directory"),
        ("command: x, env: [A=b]", "expected keys with values"),
        ("command: x, env: {A=b: c}", "not a variable"),
        ("command: x, request: {body: hi}", "only you know where a reply ends"),
        ("command: x, request: {method: GET}", "Add 'protocol: http'"),
        ("command: x, request: {function: ask}", "such as client.py:ask"),
        ("command: x, request: {function: 'c.py:f', body: a}", "makes the whole request"),
        ("command: x, protocol: udp, request: {}", "nothing to send"),
        (f"command: x, protocol: udp, request: {{body: {'a' * 65508}}}", "at most 65,507"),
        ("command: x, protocol: udp, request: {body_file: gone}", "Cannot read"),
        ("command: x, protocol: udp, request: {body_base64: '!'}", "not Base64"),
        ("command: x, protocol: http, request: {body: a, body_base64: YQ==}", "only one of"),
        ("command: x, protocol: http, request: {bdoy: a}", "Did you mean 'body'?"),
        ("command: x, protocol: http, path: /a, request: {path: /b}", "Keep one"),
        ("command: x, protocol: http, request: {method: 'a b'}", "such as GET or POST"),
        ("command: x, protocol: http, request: {headers: {a b: c}}", "not a header's name"),
        ('command: x, protocol: http, request: {headers: {a: "b\\nc: d"}}', "one line of ASCII"),
        ("command: x, protocol: http, request: {headers: {content-length: 1}}", "frames the"),
    ],
    ids=lambda text: text[:60],
)
def test_mistakes(refusal, keys, reason):
    assert reason in refusal(types=web(keys))
