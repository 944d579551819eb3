import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.daemon import Daemon

CONFIG = {
    "slot": "50ms",
    "capacity": 2,
    "networks": {
        "chat": {"capacity": 2, "simulate": {"machines": 2}, "default_user": {"weight": 1}},
        "idle": {"capacity": 1, "default_user": {"weight": 1}, "backlog": 3},
        "closed": {"capacity": 1, "users": {"ann": {"weight": 1}}},
    },
}


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    with Daemon(tmp_path_factory.mktemp("daemon"), CONFIG) as daemon:
        daemon.wait_for_agents(2)
        yield daemon


def post(daemon, user, network, payload=None, **options):
    return daemon.request(
        "POST", "/v1/jobs", {"user": user, "network": network, "payload": payload}, **options
    )


def test_a_job_is_accepted_and_its_result_can_be_waited_for(daemon):
    reply = post(daemon, "ann", "chat", {"seconds": 0.1})
    assert reply.status == 202
    job = daemon.get(reply.headers["Location"] + "?wait=60")
    assert (job["state"], job["result"]) == ("completed", {"seconds": 0.1})
    assert job["age"] >= job["processed"] >= 0.09
    assert daemon.job(job["id"]) == job
    events = [step["event"] for step in daemon.get(f"/v1/jobs/{job['id']}/explain")["history"]]
    assert events == ["submitted", "started", "completed"]


def test_one_request_can_submit_and_wait(daemon):
    reply = daemon.request(
        "POST", "/v1/jobs?wait=60", {"user": "w", "network": "chat", "payload": {"seconds": 0}}
    )
    assert (reply.status, reply.json["state"]) == (200, "completed")


def test_concurrent_submissions_never_overfill_a_buffer(daemon):
    dropped = daemon.metric("dispatcher_jobs_dropped_total", network="idle")
    with ThreadPoolExecutor(32) as pool:
        replies = list(pool.map(lambda _: post(daemon, "crowd", "idle"), range(64)))
    assert sorted(reply.status for reply in replies) == [202] * 4 + [429] * 60
    assert all(int(reply.headers["Retry-After"]) >= 1 for reply in replies if reply.status == 429)
    assert daemon.metric("dispatcher_jobs_dropped_total", network="idle") == dropped + 60


def test_an_idempotency_key_gives_one_job_before_and_after_it_finishes(daemon):
    key = {"Idempotency-Key": "order-1"}
    with ThreadPoolExecutor(16) as pool:
        replies = list(pool.map(lambda _: post(daemon, "k", "chat", {"seconds": 0}, headers=key), range(48)))
    (job_id,) = {reply.json["id"] for reply in replies}
    done = daemon.job(job_id, wait=60)
    assert post(daemon, "k", "chat", {"seconds": 0}, headers=key).json == done
    assert post(daemon, "k", "chat", {"seconds": 1}, headers=key).status == 409
    assert post(daemon, "other", "chat", {"seconds": 0}, headers=key).json["id"] != job_id


def test_cancelling_frees_the_machine_and_the_buffer_and_can_be_repeated(daemon):
    for _ in range(3):
        job_id = daemon.submit("fickle", "chat", {"seconds": 1000})
        daemon.wait_for_state(job_id, "running")
        states = [daemon.request("DELETE", f"/v1/jobs/{job_id}").json["state"] for _ in range(2)]
        assert states == ["cancelled", "cancelled"]


def test_a_job_fails_at_its_deadline(daemon):
    job = daemon.job(daemon.submit("hasty", "idle", deadline=0.05), wait=60)
    assert (job["state"], job["error"]) == ("failed", "the deadline passed")


def test_listing_pages_through_open_and_finished_jobs(daemon):
    ids = [daemon.submit("lister", "idle") for _ in range(4)]
    daemon.request("DELETE", f"/v1/jobs/{ids[1]}")
    first = daemon.get("/v1/jobs?user=lister&limit=3")
    second = daemon.get(f"/v1/jobs?user=lister&limit=3&cursor={first['next']}")
    assert [job["id"] for job in first["jobs"] + second["jobs"]] == ids[::-1]
    assert second["next"] is None
    assert [job["id"] for job in daemon.get("/v1/jobs?user=lister&state=cancelled")["jobs"]] == [ids[1]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_awkward_names_and_encodings_arrive_intact(daemon, encoding):
    user = f"Zoë/+#\"'; <b>{encoding}"
    body = json.dumps({"user": user, "network": "chat", "payload": {"seconds": 0}}, ensure_ascii=False)
    job = daemon.request("POST", "/v1/jobs?wait=60", body.encode(encoding)).json
    assert (job["user"], job["state"]) == (user, "completed")
    assert daemon.metric("dispatcher_slots_total") > 0


@pytest.mark.parametrize(
    ("body", "status", "cause"),
    [
        (b"", 400, "valid JSON"),
        (b"[1]", 400, "object"),
        (b'{"user": "a", "network": "chat", "payload": NaN}', 400, "valid JSON"),
        (b'{"user": "\xff", "network": "chat"}', 400, "UTF-8"),
        (b'{"user": "\\ud800", "network": "chat"}', 400, "valid JSON"),
        (b'{"network": "chat"}', 400, "`user`"),
        (b'{"user": 7, "network": "chat"}', 400, "$.user"),
        (b'{"user": "a\\n", "network": "chat"}', 400, "control characters"),
        (b'{"user": "a", "network": "chat", "paylod": 1}', 400, "paylod"),
        (b'{"user": "a", "network": "chat", "deadline": -1}', 400, "$.deadline"),
        (b'{"user": "a", "network": "nope"}', 404, "'nope'"),
        (b'{"user": "bob", "network": "closed"}', 403, "default_user"),
        pytest.param(b"[" * 101 + b"]" * 101, 400, "limits.nesting", id="deep"),
    ],
)
def test_a_bad_submission_is_refused_with_its_cause(daemon, body, status, cause):
    reply = daemon.request("POST", "/v1/jobs", body)
    assert reply.status == status
    assert cause in reply.json["error"]["message"]


@pytest.mark.parametrize(
    ("path", "status"),
    [
        ("/v1/jobs/nope", 404),
        ("/v1/jobs/%00%ff", 404),
        ("/v1/jobs/" + "0" * 32, 404),
        ("/v1/jobs?limit=nan", 400),
        ("/v1/jobs?state=done", 400),
        ("/v1/jobs?cursor=x", 400),
        ("/v1/jobs?user=%00", 400),
        ("/v1/reload", 405),
        ("/elsewhere", 404),
    ],
)
def test_a_bad_query_gets_a_json_error(daemon, path, status):
    reply = daemon.request("GET", path)
    assert reply.status == status and reply.json["error"]["message"]


@pytest.mark.parametrize("headers", [{"Origin": "https://other.example"}, {"Host": "other.example"}])
def test_other_sites_cannot_use_a_browser_to_reach_an_open_daemon(daemon, headers):
    assert post(daemon, "victim", "chat", headers=headers).status == 403
