"""The same no-op job in Celery and Dramatiq, with results stored. REDIS_PORT and PEER say where and which."""

import os
import time

URL = f"redis://127.0.0.1:{os.environ['REDIS_PORT']}"
RESULTS = 1  # a Redis database of their own, so that counting them is one command


def no_op():
    return time.monotonic()


if os.environ["PEER"] == "celery":
    from celery import Celery

    app = Celery(broker=f"{URL}/0", backend=f"{URL}/{RESULTS}")
    app.conf.broker_pool_limit = 64
    app.task(name="no_op")(no_op)

    def submit():
        # Without this the sender also subscribes to the result, which only slows it down here.
        with app.producer_or_acquire() as producer:
            job_id = os.urandom(16).hex()
            app.amqp.send_task_message(
                producer, "no_op", app.amqp.create_task_message(job_id, "no_op"), queue="celery"
            )
        return job_id

    def result(job_id):
        return app.backend.get_task_meta(job_id)["result"]

else:
    import dramatiq
    from dramatiq.brokers.redis import RedisBroker
    from dramatiq.results import Results
    from dramatiq.results.backends import RedisBackend

    backend = RedisBackend(url=f"{URL}/{RESULTS}")
    broker = RedisBroker(url=f"{URL}/0")
    broker.add_middleware(Results(backend=backend))
    dramatiq.set_broker(broker)
    submit = dramatiq.actor(store_results=True)(no_op).send

    def result(message):
        return message.get_result(backend=backend)
