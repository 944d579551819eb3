"""Streams a long answer, and interrupts it with a heavier user's question. Needs `pip install openai`."""

import sys
from concurrent.futures import ThreadPoolExecutor

from openai import OpenAI

client = OpenAI(base_url=sys.argv[1] if sys.argv[1:] else "http://127.0.0.1:8080/v1", api_key="unused")


def interrupt() -> None:
    messages = [{"role": "user", "content": "Say hello."}]
    answer = client.chat.completions.create(model="chat", user="support", messages=messages, max_tokens=20)
    print(f"\n\n[support got: {answer.choices[0].message.content}]\n", flush=True)


messages = [{"role": "user", "content": "Write a long story about a lighthouse keeper."}]
story = client.chat.completions.create(
    model="chat", user="nightly", messages=messages, max_tokens=200, stream=True
)
with ThreadPoolExecutor() as pool:
    for count, chunk in enumerate(story):
        print(chunk.choices[0].delta.content or "", end="", flush=True)
        if count == 20:
            pool.submit(interrupt)
print()
