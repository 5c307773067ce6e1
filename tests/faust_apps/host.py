"""Someone's Faust app, with OnlineSCI attached. The tests run it as a process.

HOST is a JSON object: `config` and `status` (paths), `settings` (Faust's), `own_agent`,
`slow_seek`, and `kill_at`, a topic and a count: SIGKILL comes after that many sends to it.
"""

import asyncio
import json
import os
import signal
from pathlib import Path

import faust
import msgspec

from onlinesci.faust import attach, read_committed


def main(config, status, settings, own_agent=False, slow_seek=False, kill_at=None):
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

    seek = app.consumer.perform_seek

    async def seek_and_linger():
        """Faust next empties the queues. Linger while any record is flowing, to lose it."""
        await seek()
        channels = [actor.stream.channel for actor in app.agents["onlinesci"]._actors]
        for _ in range(150):
            if any(channel.queue.qsize() for channel in channels):
                break
            await asyncio.sleep(0.01)

    if slow_seek:
        app.consumer.perform_seek = seek_and_linger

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
