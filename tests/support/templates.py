"""Chat templates of each shape that real models have, each with an answer that such a model would write."""

from dataclasses import dataclass

from tests.support.reciter import CALLING, END, OPENING, SAYING, TEMPLATE, THINKING, write_reciter

BOTH, TEXT, REASONING, NEVER = {"reasoning", "text"}, {"text"}, {"reasoning"}, set()


@dataclass(frozen=True)
class Shape:
    template: str
    script: tuple  # its first token is how the prompt ends
    pauses_in: set  # the parts of the answer, on a route that counts its tokens
    uncounted: set | None = None  # on Anthropic's, if that differs
    end: str = END
    after_result: bool = False  # the conversation ends in a tool's result

    def write(self, path):
        return write_reciter(path, self.template, self.script, self.end)


def _prompting(ending):
    """The usual template, with more at the end of its prompt."""
    return TEMPLATE.replace("'<|im_start|>assistant\\n'", repr(OPENING + ending))


_THOUGHT = ["Two", *THINKING[2:]]
_PLAIN = TEMPLATE.replace("if message.reasoning_content", "if false").replace("think>", "unused>")
_PROMPT_ENDS_EARLY = TEMPLATE.replace("assistant\\n", "assistant")  # as GLM-4.6's does
_OTHER_MARKS = {"<think>": "<muse>", "</think>": "</muse>"}

# gpt-oss's: each stretch of the answer names a channel.
_CHANNELS = """\
{%- if tools %}<|start|>developer<|message|>{{ tools | tojson }}<|end|>{% endif %}
{%- for message in messages %}
{%- if message.role != 'assistant' %}<|start|>{{ message.role }}<|message|>{{ message.content }}<|end|>
{%- else %}
{%- if message.thinking %}<|start|>assistant<|channel|>analysis<|message|>{{ message.thinking }}<|end|>
{%- endif %}
{%- for call in message.tool_calls or [] %}<|start|>assistant to=functions.{{ call.function.name }}
{{- '<|channel|>commentary json<|message|>' + call.function.arguments | tojson }}<|call|>
{%- else %}<|start|>assistant<|channel|>final<|message|>{{ message.content }}<|end|>
{%- endfor %}
{%- endif %}
{%- endfor %}
{%- if add_generation_prompt %}<|start|>assistant{% endif %}"""
_ANALYSIS = ["<|start|>assistant", "<|channel|>analysis", "<|message|>Two", " files", " matter"]
_NEXT_CHANNEL = "<|end|><|start|>assistant<|channel|>"

# Phi-3.5's: a conversation that wants no answer ends with the end of all text.
_ENDS_THE_TEXT = """\
{%- for message in messages %}{{ '<|' + message.role + '|>\\n' + (message.content or '') + '<|end|>\\n' }}
{%- endfor %}
{{- '<|assistant|>\\n' if add_generation_prompt else eos_token }}"""

# Like DeepSeek-V3.2's, which llama.cpp knows by the names in its first line. After a tool's result, a
# half-written answer gets a second mark.
_SECOND_MARK = """\
{#- dsml_token DSML function_calls #}
{%- for message in messages %}{{ '<' + message.role + '>' + (message.content or '') }}{% endfor %}
{%- if add_generation_prompt %}{{ '<\uff5cAssistant\uff5c><think>' }}
{%- elif messages[-1].role == 'tool' %}{{ '\\n<\uff5cAssistant\uff5c>' }}
{%- endif %}"""

# What the stream shows of these isn't all that the model wrote. Only a route that counts can know that.
OTHER_SPACES = Shape(TEMPLATE, (OPENING, "<think>", "Two", " files", "</think>", *SAYING), NEVER)
OTHER_SPELLING = Shape(_PLAIN, (OPENING, "Let", " me", "Let me", " check"), NEVER)

SHAPES = {
    "no reasoning": Shape(_PLAIN, (OPENING, *SAYING, *CALLING), TEXT),
    "the model opens its reasoning": Shape(TEMPLATE, (OPENING, *THINKING, *SAYING, *CALLING), BOTH),
    "the prompt opens it": Shape(
        _prompting("<think>\n"), (OPENING + "<think>\n", *_THOUGHT, *SAYING, *CALLING), BOTH
    ),
    "the prompt closes it": Shape(
        _prompting("<think>\n\n</think>\n\n"), (OPENING + "<think>\n\n</think>\n\n", *SAYING, *CALLING), TEXT
    ),
    "the model skips it": Shape(TEMPLATE, (OPENING, *SAYING, *CALLING), NEVER),
    "the model closes it at once": Shape(
        TEMPLATE, (OPENING, "<think>", "\n\n</think>", "\n\n", *SAYING, *CALLING), TEXT, NEVER
    ),
    "other marks": Shape(
        TEMPLATE.replace("think>", "muse>"),
        (OPENING, *(_OTHER_MARKS.get(token, token) for token in THINKING), *SAYING, *CALLING),
        BOTH,
    ),
    "a line break that llama.cpp leaves out": Shape(
        _PROMPT_ENDS_EARLY, (OPENING[:-1], "\n<think>", *THINKING[1:], *SAYING), NEVER
    ),
    "channels, and a final answer": Shape(
        _CHANNELS, (*_ANALYSIS, f"{_NEXT_CHANNEL}final<|message|>", *SAYING), REASONING, end="<|return|>"
    ),
    "channels, and a call that is announced": Shape(
        _CHANNELS,
        (
            *_ANALYSIS,
            f"{_NEXT_CHANNEL}commentary<|message|>",
            *SAYING,
            f"{_NEXT_CHANNEL}commentary to=functions.read <|constrain|>json<|message|>",
            '{"file": "a.py"}',
        ),
        REASONING,
        end="<|call|>",
    ),
    "an end of text": Shape(_ENDS_THE_TEXT, ("<|assistant|>\n", *SAYING), NEVER, end="<|endoftext|>"),
    "a second mark after a result": Shape(
        _SECOND_MARK,
        ("<think>", "Two", " files", " matter", "</think>", *SAYING),
        NEVER,
        end="<Over>",
        after_result=True,
    ),
}
