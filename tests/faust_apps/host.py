"""Someone's Faust app, with OnlineSCI attached. The tests run it as a process.

HOST is a JSON object: `config` and `status` (paths), `settings` (Faust's), `own_agent`, and
`kill_at`, a topic and a count: the app gets SIGKILL once Kafka holds that many of its sends to it.
"""

import json
import os
import signal
from pathlib import Path

import faust
import msgspec

from onlinesci.faust import attach, read_committed


def main(config, status, settings, own_agent=False, kill_at=None):
    app = faust.App(**settings)
    read_committed(app)
    attached = attach(app, config)

    if own_agent:

        @app.agent(app.topic(f"{app.conf.id}-x", value_serializer="json"))
        async def own(stream):
            async for _ in stream:
                pass

    @app.timer(0.05)
    async def report():
        draft = Path(f"{status}.new")
        draft.write_bytes(msgspec.json.encode(attached.status()))
        draft.replace(status)

    if kill_at:
        send, sent = app.producer.send, []

        async def send_or_die(topic, *arguments, **options):
            if topic == kill_at[0]:
                if len(sent) == kill_at[1]:
                    await app.producer.flush()
                    await app.consumer.commit()  # all that Faust would ever commit by now
                    os.kill(os.getpid(), signal.SIGKILL)
                sent.append(topic)
            return await send(topic, *arguments, **options)

        app.producer.send = send_or_die

    app.main()


if __name__ == "__main__":
    main(**json.loads(os.environ["HOST"]))
