"""How wrong keys are slowed down. `tests/studio/test_proxy.py` guesses in parallel through a real proxy."""

import random
from contextlib import suppress

import pytest
from fastapi.testclient import TestClient
from starlette.exceptions import HTTPException

from tests.harness.in_process import api, bearer
from tests.harness.service import assert_problem
from vopkit.app.auth import access, throttle
from vopkit.app.auth.throttle import FREE_GUESSES, Throttle
from vopkit.errors import InputError
from vopkit.settings import load_settings

LONG_KEY = "k" * 20


def test_guesses_at_any_pace_are_answered_at_one_a_second():
    chance, now, answered = random.Random(0), 0.0, []
    guard = Throttle(lambda: now)
    while now < 100:
        now += chance.choice([0, 0, 0, 0.001, 0.5])
        with suppress(HTTPException):
            answered.append(now + guard.reserve("127.0.0.2", is_wrong=True))
    assert len(answered) > 100
    assert all(moment >= number - FREE_GUESSES for number, moment in enumerate(answered))
    now += 15
    assert [guard.reserve("127.0.0.2", is_wrong=True) for _ in range(FREE_GUESSES)] == pytest.approx([0] * FREE_GUESSES)


def test_a_right_key_waits_as_a_wrong_one_would_and_uses_up_nothing():
    guard = Throttle(lambda: 0)
    for wait in [0] * FREE_GUESSES + [1, 2, 3, 4, 5]:
        assert [guard.reserve("127.0.0.2", is_wrong=is_wrong) for is_wrong in (False, False, True)] == [wait] * 3


@pytest.mark.parametrize(
    ("guesser", "same", "other"),
    [("2001:db8::1", "2001:db8::ffff:0:0:2", "2001:db8:0:1::1"), ("::ffff:192.0.2.1", "192.0.2.1", "::ffff:192.0.2.2")],
)
def test_a_client_is_an_address_or_an_ipv6_network(guesser, same, other):
    guard = Throttle(lambda: 0)
    for _ in range(FREE_GUESSES):
        guard.reserve(guesser, is_wrong=True)
    assert [guard.reserve(address, is_wrong=True) for address in (same, other)] == [1, 0]


def test_the_address_that_has_been_quiet_longest_is_forgotten(monkeypatch):
    monkeypatch.setattr(throttle, "_MOST_ADDRESSES", 2)
    guard = Throttle(lambda: 0)
    for last in [1, 2] * FREE_GUESSES + [1, 3]:
        guard.reserve(f"127.0.0.{last}", is_wrong=True)
    assert [guard.reserve(f"127.0.0.{last}", is_wrong=False) for last in (1, 2)] == [2, 0]


@pytest.mark.embedded_only
@pytest.mark.parametrize("proxies", [None, "127.0.0.2"])
def test_keys_sign_ins_and_cookies_count_together_whatever_a_client_says_of_itself(
    store, tmp_path, monkeypatch, proxies
):
    monkeypatch.setattr(access, "Throttle", lambda: Throttle(lambda: 0))
    monkeypatch.setattr(throttle, "_LONGEST_WAIT_SECONDS", 0)
    with api(store, tmp_path, api_keys=f"archive:{LONG_KEY},weak:short", trusted_proxies=proxies) as started:
        client = TestClient(started.app, client=("127.0.0.1", 1))
        tries = [("GET", bearer("wrong")), ("POST", bearer("wrong")), ("GET", {"Cookie": f"{access.COOKIE}=1.forged"})]
        for number in range(FREE_GUESSES + len(tries)):
            method, headers = tries[number % len(tries)]
            answer = client.request(method, "/v1/session", headers=headers | {"X-Forwarded-For": f"127.1.0.{number}"})
            assert_problem(answer, 401 if number < FREE_GUESSES else 429)
        right = client.get("/v1/jobs", headers=bearer("short"))
        assert (right.content, right.headers) == (answer.content, answer.headers)
        assert_problem(client.get("/v1/jobs"), 401, "needs an API key")
        assert client.post("/v1/session", headers=bearer(LONG_KEY)).status_code == 200
        assert client.get("/v1/jobs").status_code == 200  # with the cookie


@pytest.mark.parametrize("text", ["*", "proxy.example", "10.0.0.0/33"])
def test_a_proxy_that_could_never_match_stops_the_start(text):
    with pytest.raises(InputError, match="VOPKIT_TRUSTED_PROXIES"):
        load_settings(trusted_proxies=text)
