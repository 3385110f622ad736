"""Every mixer from its definition, in float64 NumPy and plain loops, for one sequence."""

import numpy as np
import scipy.linalg
import scipy.special


def _circulant_flow(phase, x):
    """SciPy's exponential of the real antisymmetric circulant with these phases."""
    length = len(x)
    phase = np.where((2 * np.arange(len(phase)) % length == 0)[:, None], 0, phase)
    columns = np.fft.irfft(1j * phase, length, axis=0).T
    return np.stack(
        [
            scipy.linalg.expm(scipy.linalg.circulant(k)) @ c
            for k, c in zip(columns, x.T, strict=True)
        ],
        1,
    )


def yb(mixer, p, x):
    angle = 2 * np.pi * np.outer(np.fft.rfftfreq(len(x)), np.arange(1, mixer.num_basis + 1))
    return _circulant_flow(
        p["scale"] * (np.sin(angle) @ p["sine"] + (1 - np.cos(angle)) @ p["cosine"]), x
    )


def yb_tower(mixer, p, x):
    """The exponential of each pair's generator, written with shifts and no transform."""
    (length, channels), pairs, y = x.shape, x.shape[1] // 2, np.zeros_like(x)
    shifts = [np.roll(np.eye(length), d, axis=1) for d in mixer.hops or mixer.hops_at(38)]
    for n, (sine, cosine) in enumerate(zip(p["sine"].T, p["cosine"].T, strict=True)):
        odd = sum(a * (s - s.T) / 2 for a, s in zip(sine, shifts, strict=True))
        even = sum(
            b * (np.eye(length) - (s + s.T) / 2) for b, s in zip(cosine, shifts, strict=True)
        )
        if n < pairs:
            z = scipy.linalg.expm(odd + 1j * even) @ (x[:, n] + 1j * x[:, pairs + n])
            y[:, n], y[:, pairs + n] = z.real, z.imag
        else:
            y[:, channels - 1] = scipy.linalg.expm(odd) @ x[:, -1]
    return y


def multires(mixer, p, x):
    def dilated(taps, h, d):
        reach = ((t, k) for t in range(len(h)) for k in range(len(taps)) if k * d <= t)
        y = np.zeros_like(h)
        for t, k in reach:
            y[t] += taps[k] * h[t - k * d]
        return y

    y = np.zeros_like(x)
    for way, c in np.ndindex(p["weights"].shape[1:]):
        low, high, w = (p[name][:, way, c] for name in ("low", "high", "weights"))
        a, d, order = x[:: 1 - 2 * way, c], 1, slice(None, None, 1 - 2 * way)
        y[order, c] += w[0] * a
        for level in w[1:-1]:
            y[order, c] += level * dilated(high, a, d)
            a, is_told = dilated(low, a, d), c < x.shape[1] // 2 and d < mixer.period
            d = min(2 * d, mixer.period) if is_told else 2 * d
        y[order, c] += w[-1] * a
    return y


def yb_directed(mixer, p, x):
    shifts = np.concatenate([p["tokens"], len(x) * p["fraction"]])
    return _circulant_flow(-2 * np.pi * np.outer(np.fft.rfftfreq(len(x)), shifts), x)


def _discretised(p):
    a = -np.exp(p["log_damping"]) + 1j * p["frequency"]
    pole = np.exp(np.exp(p["log_step"])[:, None] * a)
    return pole, (pole - 1) / a


def yb_multiscale(mixer, p, x):
    pole, gain = _discretised(p)
    delay = np.exp(-2j * np.pi * np.fft.fftfreq(len(x)))[:, None, None]
    phase = 2 * ((p["weights"][0] + 1j * p["weights"][1]) * gain / (1 - pole * delay)).sum(-1).real
    mirrored = np.roll(phase[::-1], 1, axis=0)
    phase = mixer.dispersion * (phase - mirrored) / 2 + mixer.rotation * (phase + mirrored) / 2
    a, b = np.split(x, 2, axis=1)
    z = np.fft.ifft(np.exp(1j * phase) * np.fft.fft(a + 1j * b, axis=0), axis=0)
    return np.concatenate([z.real, z.imag], axis=1)


def yb_dense(mixer, p, x):
    return scipy.linalg.expm(p["matrix"] - p["matrix"].T) @ x


def yb_local(mixer, p, x):
    upper = sum(band * np.eye(len(x), k=hop + 1) for hop, band in enumerate(p["bands"]))
    return scipy.linalg.expm(p["scale"] * (upper - upper.T)) @ x


def yb_brickwall(mixer, p, x):
    x = x.copy()
    for layer in p["angles"]:
        for first, angle in enumerate(layer):
            cos, sin = np.cos(angle), np.sin(angle)
            for i in range(first, len(x) - 1, 2):
                x[i], x[i + 1] = cos * x[i] - sin * x[i + 1], sin * x[i] + cos * x[i + 1]
    return x


def yb_causal(mixer, p, x):
    x = x.copy()
    for index, angle in enumerate(np.exp(p["log_angle"])):
        turn = np.exp(p["log_resonance"][index]) if mixer.resonant else 0
        h = hidden = np.zeros(x.shape[1])
        for t in range(len(x)):
            h, hidden = (
                np.cos(turn) * h + np.sin(turn) * hidden,
                np.cos(turn) * hidden - np.sin(turn) * h,
            )
            h, x[t] = (
                np.cos(angle) * h + np.sin(angle) * x[t],
                np.cos(angle) * x[t] - np.sin(angle) * h,
            )
    return x


def _states(pole, drive, direction):
    """`h = pole h + drive` over the past, or over the tokens strictly ahead."""
    h, states = np.zeros_like(pole * drive[0]), []
    for token in drive[::-1] if direction else drive:
        states.append(h := pole * h + token)
    return np.array([*states[-2::-1], 0 * h] if direction else states)


def s4d_lin(mixer, p, x):
    pole, gain = _discretised(p)
    drive = x[..., None] * (gain if mixer.discretize else 1)
    weights = p["weights"][0] + 1j * p["weights"][1]
    if mixer.centered:
        plain, skipless = mixer.clone(centered=False), p | {"skip": 0}
        return s4d_lin(plain, skipless, x) - x * s4d_lin(plain, skipless, np.ones_like(x))
    return p["skip"] * x + sum(
        2 * (c * _states(pole, drive, d)).sum(-1).real for d, c in enumerate(weights)
    )


def lru(mixer, p, x):
    poles = np.exp(-np.exp(p["nu"]) + 1j * np.exp(p["theta"]))
    if not mixer.dense:
        drive = np.sqrt(1 - abs(poles) ** 2) * (p["into"][0] + 1j * p["into"][1]) * x
        weights = p["out_of"][0] + 1j * p["out_of"][1]
        return p["skip"] * x + sum(
            (c * _states(poles[0], drive, d)).real for d, c in enumerate(weights)
        )
    (b_real, b_imag), (c_real, minus_c_imag) = (
        np.split(p["into"], 2, axis=1),
        np.split(p["out_of"], 2),
    )
    drive = x @ (b_real + 1j * b_imag)
    h = sum(_states(pole, np.exp(p["log_gamma"][d]) * drive, d) for d, pole in enumerate(poles))
    return (h @ (c_real - 1j * minus_c_imag)).real + p["skip"] * x


def transformer(mixer, p, x):
    if mixer.convolves:
        taps, ahead = p["taps"], 0 if mixer.causal else x.shape[1] // 2
        padded, places = np.pad(x, [(3, 3), (0, 0)]), 3 + np.arange(len(x))
        way = np.where(np.arange(x.shape[1]) < x.shape[1] - ahead, -1, 1)
        x = x + sum(
            taps[lag] * np.take_along_axis(padded, places[:, None] + lag * way, 0)
            for lag in range(4)
        )
    parts = (
        np.split(x @ p[n]["kernel"] + p[n]["bias"], mixer.num_heads, 1)
        for n in ("query", "key", "value")
    )
    heads = []
    for q, k, v in zip(*parts, strict=True):
        size = q.shape[1]
        turn = np.exp(
            1j * mixer.rotary * np.outer(np.arange(len(x)), 1e4 ** (-np.arange(0, size, 2) / size))
        )
        q, k = ((h[:, : size // 2] + 1j * h[:, size // 2 :]) * turn for h in (q, k))
        scores = (q @ k.conj().T).real / size**0.5
        if mixer.causal:
            scores[np.triu_indices(len(x), 1)] = -np.inf
        heads.append(scipy.special.softmax(scores, axis=1) @ v)
    return np.concatenate(heads, axis=1) @ p["out"]["kernel"] + p["out"]["bias"]


def fnet(mixer, p, x):
    return np.fft.fft2(x, norm="ortho" if mixer.normalize else None).real


def none(mixer, p, x):
    return x


def keyed_sweep(keys, values, state):
    outputs = []
    for k, v in zip(keys, values, strict=True):
        u = (v - state.T @ k) / (1 + k @ k)
        state = state + 2 * np.outer(k, u)
        outputs.append(2 * u - v)
    return np.array(outputs), state


def _silu(x):
    return x * scipy.special.expit(x)


def _convolved(x, taps):
    return np.array(
        [sum(taps[lag] * x[t - lag] for lag in range(min(4, t + 1))) for t in range(len(x))]
    )


def _unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _rms(x):
    return x / np.sqrt((x**2).mean(1, keepdims=True) + 1e-5)


def _by_head(mixer, heads, x, run):
    """`run(index, sequence, part)` for each head, where `part` takes that head's columns."""
    outputs = []
    for index in range(heads):
        way = -1 if not mixer.causal and index >= heads - heads // 2 else 1
        outputs.append(
            run(index, x[::way], lambda a, i=index: np.split(a, heads, axis=-1)[i])[::way]
        )
    return np.concatenate(outputs, axis=1)


def yb_selective(mixer, p, x):
    def head(index, x, part):
        length = np.maximum(np.exp(part(x @ p["gate"] / 4 + p["gate_bias"])) - mixer.threshold, 0)
        keys = length * _unit(_silu(part(_convolved(x @ p["key"], p["taps"]))))
        return keyed_sweep(keys, part(x), np.zeros((keys.shape[1],) * 2))[0]

    return _by_head(mixer, mixer.num_heads, x, head)


def yb_circuit(mixer, p, x):
    enter, leave = (scipy.linalg.polar(frame)[0] for frame in p["frames"])
    h, half = x @ enter.T, len(enter) // 2
    for channel in range(2 * half):
        wait = 4 * channel // (2 * half)
        h[:, channel] = np.concatenate([np.zeros(wait), h[:, channel]])[: len(x)]
    turned = (h[:, :half] + 1j * h[:, half:]) * np.exp(
        2j * np.arctan(_convolved(x @ p["steer"], p["turn_taps"]))
    )

    def head(index, both, part):
        x, h = np.split(both, [len(leave.T)], axis=1)
        length = np.maximum(np.exp(part(x @ p["gate"] / 4 + p["gate_bias"])) - 0.3, 0)
        keys = length * _unit(_silu(part(_convolved(x @ p["steer"], p["key_taps"]))))
        return keyed_sweep(keys, part(h), np.zeros((keys.shape[1],) * 2))[0]

    swept = _by_head(mixer, mixer.num_heads, np.concatenate([x, turned.imag], axis=1), head)
    return np.concatenate([turned.real, swept], axis=1) @ leave


def gated_deltanet(mixer, p, x):
    def head(index, x, part):
        q, k, *v = np.split(_silu(part(_convolved(x @ p["into"], p["taps"]))), 4, axis=1)
        q, k, v = _unit(q) / np.sqrt(q.shape[1]), _unit(k), np.concatenate(v, axis=1)
        beta = scipy.special.expit(x @ p["beta"])[:, index] * (2 if mixer.double_step else 1)
        g = (-np.exp(p["log_rate"]) * np.logaddexp(0, x @ p["step"] + p["step_bias"]))[:, index]
        rest = mixer.identity * np.eye(k.shape[1], v.shape[1])
        state, read, v = rest, [], mixer.value_scale * v
        for t in range(len(x)):
            erase = np.eye(k.shape[1]) - beta[t] * np.outer(k[t], k[t])
            state = erase @ (rest + np.exp(g[t]) * (state - rest)) + beta[t] * np.outer(k[t], v[t])
            read.append(state.T @ q[t])
        return _rms(np.array(read)) * p["scale"]

    gate = _silu(x @ p["gate"]) if mixer.gated else 1
    return (_by_head(mixer, len(p["log_rate"]), x, head) * gate) @ p["out"]


def mamba2(mixer, p, x):
    heads, directions = len(p["skip"]), 1 if mixer.causal else 2
    inner = 2 * x.shape[1] // directions

    def head(index, x, part):
        direction, place = divmod(index, heads // directions)
        mixed = _silu(_convolved(x @ p["into"], p["taps"]) + p["taps_bias"])
        mixed = np.split(mixed, directions, axis=1)[direction]
        v = np.split(mixed[:, :inner], heads // directions, axis=1)[place]
        b, c = np.split(mixed[:, inner:], 2, axis=1)
        step = np.logaddexp(0, x @ p["step"] + p["step_bias"])[:, index]
        state, read = np.zeros((b.shape[1], v.shape[1])), []
        for t in range(len(x)):
            decay = np.exp(-np.exp(p["log_rate"][index]) * step[t])
            state = decay * state + step[t] * np.outer(b[t], v[t])
            read.append(state.T @ c[t] + p["skip"][index] * v[t])
        return np.array(read)

    return _rms(_by_head(mixer, heads, x, head) * _silu(x @ p["gate"])) * p["scale"] @ p["out"]


def gated_conv(mixer, p, x):
    def half(index, x, part):
        return part(_silu(_convolved(x @ p["into"], p["taps"]) + p["taps_bias"]))

    return _rms(_by_head(mixer, 2, x, half) * _silu(x @ p["gate"])) * p["scale"] @ p["out"]


def rg_lru(mixer, p, x):
    def head(index, x, part):
        v = part(_convolved(x @ p["into"] + p["into_bias"], p["taps"]) + p["taps_bias"])
        r, i = (
            scipy.special.expit(v @ p[name][index] + part(p[f"{name}_bias"]))
            for name in ("recurrence_gate", "input_gate")
        )
        a, states = np.exp(-8 * r * np.logaddexp(0, part(p["rate"]))), [i[0] * v[0]]
        for t in range(1, len(x)):
            states.append(a[t] * states[-1] + np.sqrt(1 - a[t] ** 2) * i[t] * v[t])
        return np.array(states)

    y = x @ p["branch"] + p["branch_bias"]
    gelu = y * (1 + np.tanh(np.sqrt(2 / np.pi) * (y + 0.044715 * y**3))) / 2
    return (gelu * _by_head(mixer, mixer.num_heads, x, head)) @ p["out"] + p["out_bias"]


def s5(mixer, p, x):
    def complex_of(pairs):
        real, imag = np.split(pairs, 2, axis=-1)
        return real + 1j * imag

    pole, gain = (part[:, 0] for part in _discretised(p))
    drive, y = gain * (x @ complex_of(p["into"])), p["skip"] * x
    for c, way in zip(complex_of(p["out_of"]), (1, -1), strict=False):
        y = y + 2 * (_states(pole, drive[::way], 0)[::way] @ c.T).real
    return y


def yb_frame(mixer, p, x):
    wires, heads = mixer.wires, x.shape[1] // mixer.wires

    def head(index, x, _):
        raw = (x @ p["mirrors"] + p["mirrors_bias"]).reshape(len(x), -1, 2, wires, heads)
        frame, outputs = np.eye(wires), []
        for token, turns in zip(x[:, index::heads], raw[..., index], strict=True):
            for a, b in turns:
                first = a / np.linalg.norm(a)
                for k in _unit(np.array([first, first + 0.3 * b / np.sqrt(wires)])):
                    frame = (np.eye(wires) - 2 * np.outer(k, k)) @ frame
            outputs.append(frame.T @ token)
        return np.array(outputs)

    by_head = _by_head(mixer, heads, x, head).reshape(len(x), heads, wires)
    return by_head.swapaxes(1, 2).reshape(x.shape)


def kda(mixer, p, x):
    def head(index, x, part):
        q, k, v = np.split(_silu(part(_convolved(x @ p["into"], p["taps"]))), 3, axis=1)
        q, k = _unit(q) / np.sqrt(q.shape[1]), _unit(k)
        beta = scipy.special.expit(x @ p["beta"])[:, index] * (2 if mixer.double_step else 1)
        steps = np.logaddexp(0, part(x @ p["step_down"] @ p["step_up"] + p["step_bias"]))
        rest = mixer.identity * np.eye(k.shape[1])
        state, read, v = rest, [], mixer.value_scale * v
        for t in range(len(x)):
            erase = np.eye(k.shape[1]) - beta[t] * np.outer(k[t], k[t])
            decay = np.diag(np.exp(-np.exp(p["log_rate"][index]) * steps[t]))
            state = erase @ (rest + decay @ (state - rest)) + beta[t] * np.outer(k[t], v[t])
            read.append(state.T @ q[t])
        return _rms(np.array(read)) * p["scale"]

    gate = 1
    if mixer.gated:
        gate = scipy.special.expit(x @ p["gate_down"] @ p["gate_up"] + p["gate_bias"])
    return (_by_head(mixer, len(p["log_rate"]), x, head) * gate) @ p["out"]


def deltaproduct(mixer, p, x):
    size = len(p["scale"]) // 2

    def head(index, x, part):
        mixed = x @ p["into"]
        mixed = _silu(part(_convolved(mixed, p["taps"]) if mixer.convolves else mixed))
        q, beta = _unit(mixed[:, :size]) / np.sqrt(size), 2 * scipy.special.expit(x @ p["beta"])
        rest = mixer.identity * np.eye(size, 2 * size)
        state, read = rest, []
        for t in range(len(x)):
            if mixer.forgets:
                step = np.logaddexp(0, x[t] @ p["step"] + p["step_bias"])
                state = rest + np.exp(-np.exp(p["log_rate"]) * step)[index] * (state - rest)
            for b, write in zip(part(beta[t]), np.split(mixed[t, size:], mixer.steps), strict=True):
                k, v = write[:size] / np.linalg.norm(write[:size]), mixer.value_scale * write[size:]
                state = (np.eye(size) - b * np.outer(k, k)) @ state + b * np.outer(k, v)
            read.append(state.T @ q[t])
        return _rms(np.array(read)) * p["scale"]

    heads = p["beta"].shape[1] // mixer.steps
    return (_by_head(mixer, heads, x, head) * (_silu(x @ p["gate"]) if mixer.gated else 1)) @ p[
        "out"
    ]


def mamba3(mixer, p, x):
    def head(index, x, part):
        v, step = part(x @ p["into"]), np.logaddexp(0, x @ p["step"] + p["step_bias"])[:, index]
        decay = np.exp(-np.maximum(np.logaddexp(0, x @ p["rate"])[:, index], 1e-4) * step)
        blend = scipy.special.expit(x @ p["blend"])[:, index]
        turn = np.exp(1j * np.cumsum(np.pi * np.tanh(x @ p["angle"]) * step[:, None], axis=0))

        def probe(name):
            plain = _rms(x @ p[name]) * p[f"{name}_scale"] + p[f"{name}_bias"][index]
            real, imag, rest = np.split(plain, [turn.shape[1], 2 * turn.shape[1]], axis=1)
            turned = turn * (real + 1j * imag)
            return np.concatenate([turned.real, turned.imag, rest], axis=1)

        b, c, state, before, read = probe("key"), probe("query"), 0, 0, []
        for t in range(len(x)):
            write = np.outer(b[t], v[t])
            state = decay[t] * (state + (1 - blend[t]) * step[t] * before)
            state, before = state + blend[t] * step[t] * write, write
            read.append(state.T @ c[t] + p["skip"][index] * v[t])
        return np.array(read)

    return (_by_head(mixer, len(p["skip"]), x, head) * _silu(x @ p["gate"])) @ p["out"]
