"""Real model files that always recite one answer: by default some reasoning, some text and two tool calls.

The small trained model never writes a call that an engine can parse. This one has no attention, and each of
its tokens names the next, so real engines run their own templates and parsers on a known answer. An answer
that is continued from the wrong token goes wrong for all to see.
"""

from itertools import pairwise

OPENING = "<|im_start|>assistant\n"
END = "<|im_end|>"
THINKING = ["<think>", "\nTwo", " files", " matter", ",  ", "truly", " 🙂", ".\n", "</think>", "\n\n"]
SAYING = ["Let", " me", " \n ", "check", " both", ":\n\n"]
CALLING = [
    *(
        "<tool_call>",
        '\n{"name',
        '": "read"',
        ', "arguments": {',
        '"file": "a',
        ".py",
        '"}}\n',
        "</tool_call>",
    ),
    *('\n<tool_call>\n{"name": "read", "arguments": {"file": "b', ".m", 'd"}}\n</tool_call>'),
]
SCRIPT = [*THINKING, *SAYING, *CALLING]

REASONING = "".join(THINKING[1:-2]).strip()
TEXT = "".join(SAYING).strip()
CALLS = [("read", {"file": "a.py"}), ("read", {"file": "b.md"})]

TEMPLATE = """\
{%- if tools %}{{ '<|im_start|>system\\n' }}
{%- for tool in tools %}{{ tool | tojson }}{{ '\\n' }}{% endfor %}{{ '<|im_end|>\\n' }}
{%- endif %}
{%- for message in messages %}
{{- '<|im_start|>' + message.role + '\\n' }}
{%- if message.reasoning_content %}
{{- '<think>\\n' + message.reasoning_content.strip() + '\\n</think>\\n\\n' }}
{%- endif %}
{{- message.content or '' }}
{%- for call in message.tool_calls or [] %}
{%- if message.content or not loop.first %}{{ '\\n' }}{% endif %}
{{- '<tool_call>\\n{"name": "' + call.function.name + '", "arguments": ' }}
{{- call.function.arguments | tojson }}{{ '}\\n</tool_call>' }}
{%- endfor %}
{{- '<|im_end|>\\n' }}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"""


def write_reciter(path, template=TEMPLATE, script=(OPENING, *SCRIPT), end=END, control=()):
    """The first token of the `script` is how the prompt ends. Those in `control` are special tokens."""
    import gguf
    import numpy as np

    visible = [*range(33, 127), *range(161, 173), *range(174, 256)]
    letters = [chr(code) for code in (*visible, *range(256, 512 - len(visible)))]  # GPT-2's names for bytes
    chain = [*script, end]
    words = [word for word in dict.fromkeys([*control, *chain]) if word not in letters]
    tokens = [*letters, "ÿÿ", *words]
    special, usual = gguf.TokenType.CONTROL, gguf.TokenType.USER_DEFINED
    kinds = [gguf.TokenType.NORMAL] * (len(letters) + 1)
    kinds += [special if word in (end, *control) else usual for word in words]
    width = 64 * (len(chain) // 64 + 1)

    embedding, output = np.zeros((2, len(tokens), width), np.float32)
    embedding[:, -1] = output[tokens.index(end), -1] = 1  # after any other token, the turn ends
    for place, (token, following) in enumerate(pairwise(chain)):
        embedding[tokens.index(token)] = np.eye(width)[place]
        output[tokens.index(following), place] = 1

    writer = gguf.GGUFWriter(path, "llama")
    writer.add_context_length(2**16)
    writer.add_embedding_length(width)
    writer.add_feed_forward_length(width)
    writer.add_block_count(1)
    writer.add_head_count(1)
    writer.add_head_count_kv(1)
    writer.add_layer_norm_rms_eps(1e-5)
    writer.add_rope_freq_base(10_000)
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("smollm")
    writer.add_token_list(tokens)
    writer.add_token_types(kinds)
    writer.add_token_merges(["ÿ ÿ"])  # llama.cpp wants at least one
    writer.add_bos_token_id(tokens.index(end))
    writer.add_eos_token_id(tokens.index(end))
    for mark, token in {"pre": "ÿÿ", "suf": "ÿÿ", "mid": script[0]}.items():  # so that it serves `/infill`
        writer.add_uint32(f"tokenizer.ggml.fim_{mark}_token_id", tokens.index(token))
    writer.add_add_bos_token(False)
    writer.add_chat_template(template)
    writer.add_tensor("token_embd.weight", embedding)
    writer.add_tensor("output.weight", 10 * output)
    for name in ("output_norm", "blk.0.attn_norm", "blk.0.ffn_norm"):
        writer.add_tensor(f"{name}.weight", np.ones(width, np.float32))
    for name in ("attn_q", "attn_k", "attn_v", "attn_output", "ffn_gate", "ffn_up", "ffn_down"):
        writer.add_tensor(f"blk.0.{name}.weight", np.zeros((width, width), np.float32))
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path
