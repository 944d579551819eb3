import signal
import subprocess
import sys

import psutil
import pytest
import yaml

from tests.support.commands import run
from tests.support.daemon import Daemon
from tests.support.process_states import is_gone
from tests.support.programs import ROOT, eventually, require


def config(**settings):
    users = {"light": {"weight": 1}, "heavy": {"weight": 1000}}
    chat = {"capacity": 1, "service": {"geometric": 0.1}, "simulate": {"machines": 1}, "users": users}
    return {"slot": "50ms", "capacity": 1, "networks": {"chat": {**chat, "backlog": 9}}, **settings}


def test_the_example_completes_the_curl_that_it_prints_and_shows_ages_and_preemptions(tmp_path):
    require("curl")
    example = yaml.safe_load((ROOT / "config.example.yaml").read_text())
    del example["http"]
    with Daemon(tmp_path, example, "--demo") as daemon:
        curl = eventually(lambda: daemon.log.partition("Send a job")[2]).splitlines()[0]
        answer = subprocess.run(
            f"{curl} --noproxy '*'", shell=True, capture_output=True, text=True, check=True
        )
        assert '"state":"completed"' in answer.stdout
        eventually(lambda: daemon.metric("dispatcher_preemptions_total") > 0, timeout=90, interval=0.2)
        run("submit", "-u", "me", "-n", "chat", "hello", "--wait", "--url", daemon.url)
        eventually(lambda: daemon.metric("dispatcher_job_age_seconds") > 0)
        assert daemon.metric("dispatcher_weighted_age_slots_total") > 0
        eventually(lambda: daemon.metric("dispatcher_lower_bound_slots") > 0, timeout=90, interval=0.2)
        assert daemon.stop() == 0
        assert "Traceback" not in daemon.log


def test_after_kill_9_every_job_has_one_outcome_and_keeps_its_age(tmp_path):
    with Daemon(tmp_path, config()) as daemon:
        finished = daemon.job(daemon.submit("heavy", "chat", {"seconds": 0}), wait=60)
        ids = [daemon.submit(user, "chat", {"seconds": 0.2}) for user in ("light", "heavy") * 4]
        before = [daemon.job(job_id) for job_id in ids]
        daemon.kill()
        daemon.start()
        after = [daemon.job(job_id, wait=60) for job_id in ids]
        assert [job["state"] for job in after] == ["completed"] * 8
        assert [job["submitted_at"] for job in after] == [job["submitted_at"] for job in before]
        assert after[-2]["age"] > before[-2]["age"] + 0.2
        assert daemon.job(finished["id"]) == finished
        assert len(daemon.get("/v1/jobs")["jobs"]) == 9


def test_the_helper_that_solves_the_bound_dies_with_the_daemon(tmp_path):
    with Daemon(tmp_path, config()) as daemon:
        (helper,) = eventually(psutil.Process(daemon.process.pid).children)
        daemon.kill()
        assert eventually(lambda: is_gone(helper.pid))


def test_sigterm_keeps_a_running_jobs_progress(tmp_path):
    with Daemon(tmp_path, config()) as daemon:
        job_id = daemon.submit("light", "chat", {"seconds": 1000})
        processed = eventually(lambda: daemon.job(job_id)["processed"])
        assert daemon.stop() == 0
        daemon.start()
        job = daemon.wait_for_state(job_id, "running")
        assert job["processed"] > processed and job["attempt"] == 1


@pytest.mark.parametrize(("same_port", "cause"), [(False, "another"), (True, "http.listen")])
def test_a_second_daemon_is_refused_and_the_first_goes_on(tmp_path, same_port, cause):
    with Daemon(tmp_path, config()) as daemon:
        path = daemon.config_path if same_port else Daemon(tmp_path, config()).config_path
        command = [sys.executable, "-m", "dispatcher", "--config", path]
        second = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
        assert second.returncode == 1 and cause in second.stderr and "Traceback" not in second.stderr
        assert daemon.job(daemon.submit("light", "chat", {"seconds": 0}), wait=60)["state"] == "completed"


def test_a_frozen_daemon_counts_the_slots_that_it_missed(tmp_path):
    with Daemon(tmp_path, config(slot="5ms")) as daemon:
        missed = daemon.metric("dispatcher_slot_overruns_total")
        daemon.signal(signal.SIGSTOP)
        with pytest.raises(TimeoutError):
            daemon.request("GET", "/healthz", timeout=0.5)
        daemon.signal(signal.SIGCONT)
        eventually(lambda: daemon.metric("dispatcher_slot_overruns_total") >= missed + 90)


def test_finished_jobs_go_after_the_retention_and_open_ones_stay(tmp_path):
    with Daemon(tmp_path, config(store={"retention": "1s"})) as daemon:
        done = daemon.submit("heavy", "chat", {"seconds": 0})
        still_open = daemon.submit("light", "chat", {"seconds": 1000})
        eventually(lambda: daemon.request("GET", f"/v1/jobs/{done}").status == 404)
        assert daemon.job(still_open)["state"] == "running"


def test_reload_changes_users_weights_and_policy_and_a_bad_file_changes_nothing(tmp_path):
    with Daemon(tmp_path, config(policy="fifo")) as daemon:
        light = daemon.submit("light", "chat", {"seconds": 1000})
        daemon.wait_for_state(light, "running")
        daemon.config["policy"] = "wimwf"
        daemon.config["networks"]["chat"]["users"] = {"new": {"weight": 1e6}}
        daemon.save_config()
        daemon.signal(signal.SIGHUP)
        eventually(lambda: daemon.get("/v1/status")["policy"] == "wimwf")
        assert daemon.job(daemon.submit("new", "chat", {"seconds": 0}), wait=60)["state"] == "completed"
        assert daemon.wait_for_state(light, "running")["preemptions"] == 1

        for change, cause in [
            ({"capacity": -1}, "capacity"),
            ({"capacity": 1, "slot": 1}, "slot needs a restart"),
        ]:
            daemon.config |= change
            daemon.save_config()
            reply = daemon.request("POST", "/v1/reload")
            assert reply.status == 422 and cause in reply.json["error"]["message"]
        assert daemon.metric("dispatcher_config_reload_ok") == 0
        assert daemon.job(light)["state"] == "running"


def test_a_drained_agent_takes_no_jobs_even_after_a_restart(tmp_path):
    with Daemon(tmp_path, config()) as daemon:
        daemon.wait_for_agents(1)
        assert daemon.request("PUT", "/v1/agents/nobody/drain").status == 404
        assert daemon.request("PUT", "/v1/agents/sim-chat-1/drain").json["jobs"] == 0
        daemon.kill()
        daemon.start()
        job_id = daemon.submit("light", "chat", {"seconds": 0})
        eventually(lambda: daemon.metric("dispatcher_agents", state="draining") == 1)
        assert "no agent that is taking jobs" in daemon.get(f"/v1/jobs/{job_id}/explain")["reason"]
        daemon.request("DELETE", "/v1/agents/sim-chat-1/drain")
        assert daemon.job(job_id, wait=60)["state"] == "completed"


def index_of_a_new_job(daemon):
    job_id = daemon.submit("probe", "chat")
    index = daemon.get(f"/v1/jobs/{job_id}/explain")["index"]
    daemon.request("DELETE", f"/v1/jobs/{job_id}")
    return index


def test_what_was_learned_changes_the_index_and_survives_a_restart(tmp_path):
    users = {"probe": {"arrival": 0.01}, "ann": {"arrival": 0.5}}
    chat = {"capacity": 1, "simulate": {"machines": 1}, "users": users}
    with Daemon(tmp_path, config(slot="10s", networks={"chat": chat})) as daemon:
        cold = index_of_a_new_job(daemon)
        for _ in range(60):
            daemon.job(daemon.submit("ann", "chat", {"seconds": 0}), wait=60)
        eventually(lambda: index_of_a_new_job(daemon) != cold, interval=0.2)
        assert daemon.stop() == 0
        daemon.start()
        assert index_of_a_new_job(daemon) != cold


def test_tuning_runs_beside_the_slot_loop_and_is_kept_across_a_restart(tmp_path):
    with Daemon(tmp_path, config(policy="tuned")) as daemon:
        eventually(lambda: "tuning_started" in daemon.log)
        assert daemon.job(daemon.submit("light", "chat", {"seconds": 0}), wait=60)["state"] == "completed"
        eventually(lambda: "tuning_finished" in daemon.log, timeout=100, interval=0.2)
        assert daemon.stop() == 0
        daemon.start()
        eventually(lambda: daemon.metric("dispatcher_slots_total") > 50, interval=0.2)
        assert daemon.log.count("tuning_started") == 1
