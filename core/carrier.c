/* Opens, paces and closes circuits, and carries the messages of other replicas' circuits. */
#include "core/carrier.h"

#include <string.h>

/* As on a link. */
#define SILENCE_TIMEOUTS 2

static uint64_t neighbours_of(const struct rs_relay *relay)
{
    return relay->direct & relay->context->connected;
}

static size_t count_carriers(const struct rs_envelope *envelope)
{
    return strnlen((const char *)envelope->carriers, RS_MAX_CARRIERS);
}

/* Room for what follows the envelope, on the link to `next`. */
static void *post(struct rs_relay *relay, uint32_t next, const struct rs_envelope *envelope,
                  size_t size)
{
    struct rs_envelope *copy = NULL;
    if (rs_has(neighbours_of(relay), next)) {
        copy = rs_send(relay->context, next, envelope->header, sizeof *copy + size);
    }
    if (copy == NULL) {
        return NULL;
    }
    *copy = *envelope;
    return copy + 1;
}

/* The envelope for the way back from the `nth` carrier, or past the last from the far end. */
static struct rs_envelope reverse(const struct rs_envelope *envelope, size_t nth)
{
    struct rs_envelope back = {
        .header = {.type = RS_MSG_RELAYED, .stream = envelope->header.stream},
        .answer = envelope->answer,
        .from = envelope->to,
        .to = envelope->from};
    for (size_t i = 0; i < nth; i++) {
        back.carriers[i] = envelope->carriers[nth - 1 - i];
    }
    return back;
}

/* Tells the sender that its circuit ends here, at the `nth` carrier or past the last. */
static void bounce(struct rs_relay *relay, uint32_t peer, const struct rs_envelope *envelope,
                   size_t nth)
{
    struct rs_envelope back = reverse(envelope, nth);
    back.header.flags = RS_RELAY_CLOSE;
    if (envelope->header.flags != RS_RELAY_CLOSE) {
        post(relay, peer, &back, 0);
    }
}

/* ---- At a carrier ---- */

static void carry(struct rs_relay *relay, uint32_t peer, const struct rs_envelope *message,
                  size_t size)
{
    struct rs_envelope envelope = *message;
    uint8_t self = (uint8_t)relay->context->id;
    size_t count = count_carriers(&envelope);
    size_t nth = 0;
    uint64_t passed = rs_bit(envelope.from);
    for (; nth < count && envelope.carriers[nth] != self; nth++) {
        passed |= rs_bit(envelope.carriers[nth]);
    }
    uint32_t next = nth + 1 < count ? envelope.carriers[nth + 1] : envelope.to;
    /* An opening finds its way as it goes. */
    if (envelope.header.flags == RS_RELAY_OPEN && nth == count && count < RS_MAX_CARRIERS) {
        envelope.carriers[count++] = self;
        next = rs_routes_next(&relay->routes, neighbours_of(relay) & ~passed, envelope.to);
    }
    void *body = nth < count ? post(relay, next, &envelope, size) : NULL;
    if (body == NULL) {
        bounce(relay, peer, message, nth);
        return;
    }
    memcpy(body, message + 1, size);
    relay->context->tallies[RS_TALLY_RELAYED]++;
}

/* ---- At either end ---- */

static void *send_on(struct rs_relay *relay, struct rs_circuit *circuit, uint16_t flags,
                     size_t size)
{
    struct rs_envelope envelope = circuit->envelope;
    envelope.header.flags = flags;
    envelope.sent += size;
    envelope.received = circuit->received;
    void *body = post(relay, envelope.carriers[0], &envelope, size);
    if (body != NULL) {
        circuit->envelope = envelope;
    }
    return body;
}

void *rs_relay_reserve(struct rs_relay *relay, uint32_t peer, size_t size)
{
    size_t most = rs_settings_max_backlog(&relay->context->settings);
    return rs_relay_backlog(relay, peer) + size <= most
               ? send_on(relay, &relay->circuits[peer], 0, size)
               : NULL;
}

size_t rs_relay_backlog(const struct rs_relay *relay, uint32_t peer)
{
    const struct rs_context *context = relay->context;
    const struct rs_circuit *circuit = &relay->circuits[peer];
    uint64_t in_flight = circuit->envelope.sent - circuit->confirmed;
    return rs_max(in_flight - rs_min(in_flight, context->settings.circuit_bytes),
                  context->host.backlog(context->host.arg, circuit->envelope.carriers[0]));
}

static void end_circuit(struct rs_relay *relay, uint32_t peer, bool tell)
{
    struct rs_circuit *circuit = &relay->circuits[peer];
    bool was_up = circuit->phase == RS_CIRCUIT_UP;
    if (tell && circuit->phase >= RS_CIRCUIT_ACCEPTED) {
        send_on(relay, circuit, RS_RELAY_CLOSE, 0);
    }
    circuit->phase = RS_CIRCUIT_NONE;
    relay->open &= ~rs_bit(peer);
    if (was_up) {
        /* What the replica still sends while it takes this in has to go nowhere. */
        relay->context->relayed &= ~rs_bit(peer);
        relay->handlers.down(relay->handlers.arg, peer);
    }
}

static void go_up(struct rs_relay *relay, uint32_t peer)
{
    struct rs_circuit *circuit = &relay->circuits[peer];
    circuit->phase = RS_CIRCUIT_UP;
    relay->context->relayed |= rs_bit(peer);
    rs_say(relay->context, RINGSTAR_LOG_WARNING,
           "there is no link to replica %u: its messages go through replica %u", peer,
           circuit->envelope.carriers[0]);
    relay->handlers.up(relay->handlers.arg, peer, &circuit->greeting);
}

static void begin_circuit(struct rs_relay *relay, enum rs_circuit_phase phase,
                          struct rs_envelope envelope)
{
    relay->circuits[envelope.to] =
        (struct rs_circuit){.phase = phase, .heard = true, .envelope = envelope};
    relay->open |= rs_bit(envelope.to);
}

static void greet(struct rs_relay *relay, uint32_t next, struct rs_envelope envelope,
                  uint16_t flags)
{
    envelope.header.flags = flags;
    struct rs_greeting *greeting = post(relay, next, &envelope, sizeof *greeting);
    if (greeting != NULL) {
        *greeting = relay->greeting;
    }
}

static void open_circuit(struct rs_relay *relay, uint32_t peer)
{
    struct rs_envelope envelope = {
        .header = {.type = RS_MSG_RELAYED, .stream = (uint32_t)rs_random(relay->context)},
        .from = (uint8_t)relay->context->id,
        .to = (uint8_t)peer};
    begin_circuit(relay, RS_CIRCUIT_OPENING, envelope);
    greet(relay, rs_routes_next(&relay->routes, neighbours_of(relay), peer), envelope,
          RS_RELAY_OPEN);
}

/* Each end adds a random number to the circuit's name, and neither goes up before it has seen its
 * own come back. So nothing that was sent on an earlier circuit can pass for part of this one. */
static void accept_circuit(struct rs_relay *relay, const struct rs_envelope *opening)
{
    struct rs_envelope back = reverse(opening, count_carriers(opening));
    back.answer = (uint32_t)rs_random(relay->context);
    end_circuit(relay, opening->from, false);
    begin_circuit(relay, RS_CIRCUIT_ACCEPTED, back);
    relay->circuits[opening->from].greeting = *(const struct rs_greeting *)(opening + 1);
    greet(relay, back.carriers[0], back, RS_RELAY_ACCEPT);
}

static void take_message(struct rs_relay *relay, const struct rs_envelope *envelope, size_t size)
{
    uint32_t peer = envelope->from;
    struct rs_circuit *circuit = &relay->circuits[peer];
    if (circuit->phase == RS_CIRCUIT_ACCEPTED) {
        go_up(relay, peer);
    }
    circuit->heard = true;
    circuit->received = rs_max(circuit->received, envelope->sent);
    circuit->confirmed =
        rs_max(circuit->confirmed, rs_min(envelope->received, circuit->envelope.sent));
    const char *problem =
        size != 0 ? relay->handlers.message(relay->handlers.arg, peer, envelope + 1, size) : NULL;
    if (problem != NULL) {
        rs_say(relay->context, RINGSTAR_LOG_WARNING, "lost replica %u: %s", peer, problem);
        end_circuit(relay, peer, true);
    } else if (circuit->received - circuit->envelope.received >
               relay->context->settings.circuit_bytes / 2) {
        send_on(relay, circuit, 0, 0);
    }
}

static void arrive(struct rs_relay *relay, uint32_t carrier, const struct rs_envelope *envelope,
                   size_t size)
{
    uint32_t peer = envelope->from;
    uint16_t flags = envelope->header.flags;
    struct rs_circuit *circuit = &relay->circuits[peer];
    bool opening = circuit->phase == RS_CIRCUIT_OPENING;
    bool known = circuit->phase != RS_CIRCUIT_NONE &&
                 circuit->envelope.header.stream == envelope->header.stream;
    if (flags == RS_RELAY_OPEN && !known && !rs_has(relay->direct, peer) &&
        count_carriers(envelope) != 0) {
        accept_circuit(relay, envelope);
    } else if (!known || (!opening && circuit->envelope.answer != envelope->answer)) {
        bounce(relay, carrier, envelope, count_carriers(envelope));
    } else if (flags == RS_RELAY_CLOSE) {
        end_circuit(relay, peer, false);
    } else if (flags == RS_RELAY_ACCEPT && opening && count_carriers(envelope) != 0) {
        begin_circuit(relay, RS_CIRCUIT_OPENING, reverse(envelope, count_carriers(envelope)));
        circuit->greeting = *(const struct rs_greeting *)(envelope + 1);
        go_up(relay, peer);
    } else if (flags == 0 && !opening) {
        take_message(relay, envelope, size);
    }
}

const char *rs_relay_receive(struct rs_relay *relay, uint32_t peer, const struct rs_header *message,
                             size_t size)
{
    const struct rs_envelope *envelope = (const void *)message;
    if (!rs_has(relay->direct, peer)) {
        return "it sends a circuit through a circuit";
    }
    if (message->type == RS_MSG_REACH) {
        relay->routes.of[peer] = *(const struct rs_reach *)message;
    } else if (envelope->to == relay->context->id) {
        arrive(relay, peer, envelope, size - sizeof *envelope);
    } else {
        carry(relay, peer, envelope, size - sizeof *envelope);
    }
    return NULL;
}

void rs_relay_link_up(struct rs_relay *relay, uint32_t peer, const struct rs_greeting *greeting)
{
    end_circuit(relay, peer, true);
    relay->direct |= rs_bit(peer);
    relay->missing &= ~rs_bit(peer);
    relay->handlers.up(relay->handlers.arg, peer, greeting);
}

void rs_relay_link_down(struct rs_relay *relay, uint32_t peer)
{
    relay->direct &= ~rs_bit(peer);
    rs_routes_forget(&relay->routes, peer);
    relay->handlers.down(relay->handlers.arg, peer);
    for (uint64_t rest = relay->open; rest != 0;) {
        uint32_t end = rs_pop(&rest);
        if (relay->circuits[end].envelope.carriers[0] == peer) {
            end_circuit(relay, end, false);
        }
    }
}

static void tend_circuit(struct rs_relay *relay, uint32_t peer)
{
    struct rs_context *context = relay->context;
    struct rs_circuit *circuit = &relay->circuits[peer];
    if (circuit->heard) {
        circuit->heard = false;
        circuit->deadline_ns =
            context->now_ns + SILENCE_TIMEOUTS * context->settings.failure_timeout_ns;
    }
    if (context->now_ns >= circuit->deadline_ns) {
        end_circuit(relay, peer, true);
    } else if (circuit->phase == RS_CIRCUIT_UP) {
        send_on(relay, circuit, 0, 0);
    }
}

void rs_relay_step(struct rs_relay *relay, uint32_t members)
{
    struct rs_context *context = relay->context;
    if (context->versions.wire < RS_WIRE_REPORTS || context->now_ns < relay->tick_ns) {
        return;
    }
    relay->tick_ns = context->now_ns + context->settings.heartbeat_ns / 2;
    rs_routes_tick(&relay->routes, context, neighbours_of(relay), members);
    for (uint64_t rest = relay->open; rest != 0;) {
        tend_circuit(relay, rs_pop(&rest));
    }
    /* Most links that break are back by the next tick. */
    uint64_t missing = rs_routes_known(&relay->routes) & ~relay->direct;
    uint64_t higher = ~(2 * rs_bit(context->id) - 1);
    for (uint64_t rest = missing & relay->missing & higher & ~relay->open; rest != 0;) {
        open_circuit(relay, rs_pop(&rest));
    }
    relay->missing = missing;
}

uint32_t rs_relay_via(const struct rs_relay *relay, uint32_t peer)
{
    return rs_has(relay->context->relayed, peer) ? relay->circuits[peer].envelope.carriers[0] : 0;
}
