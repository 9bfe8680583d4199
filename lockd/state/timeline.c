/* The timeline's rules. A tick holds u64 sequence, its time, its keeper's own time, and the age of
 * the previous tick there, then u8 whether it takes over. */
#include "lockd/state/timeline.h"

#define DRIFT 1024    /* two clocks differ by one part in this many at most */
#define ROUNDING_MS 2 /* or stamps that pass to and fro could gain on real time */

static uint64_t doubt_ms(uint64_t passed_ms)
{
    return passed_ms / DRIFT + ROUNDING_MS;
}

uint64_t ld_timeline_low(const ld_timeline *line, uint64_t now_ms)
{
    if (!line->generation) {
        return 1;
    }
    uint64_t passed_ms = ld_minus(now_ms, line->low.own_ms);
    return line->low.line_ms + ld_minus(passed_ms, line->keeps ? 0 : doubt_ms(passed_ms));
}

uint64_t ld_timeline_high(const ld_timeline *line, uint64_t now_ms)
{
    if (line->keeps) {
        return ld_timeline_low(line, now_ms);
    }
    uint64_t passed_ms = ld_minus(now_ms, line->high.own_ms);
    return line->known ? line->high.line_ms + passed_ms + doubt_ms(passed_ms) : UINT64_MAX;
}

static void raise_low(ld_timeline *line, uint64_t reached_ms, uint64_t now_ms)
{
    if (!line->keeps && reached_ms > ld_timeline_low(line, now_ms)) {
        line->low = (ld_reading){reached_ms, now_ms};
    }
}

/* A new generation may lie behind the old, so the high bound holds on, and the low one does not. */
static void enter_generation(ld_timeline *line, uint64_t generation, ld_reading low)
{
    if (line->keeps) {
        line->high = line->low;
    }
    line->keeps = false;
    line->generation = generation;
    line->low = low;
}

void ld_timeline_add_tick(const ld_timeline *line, uint64_t now_ms, ld_buf *ops)
{
    ld_buf fields = {0};
    ld_put(&fields, line->sequence, 8);
    ld_put(&fields, ld_timeline_low(line, now_ms), 8);
    ld_put(&fields, now_ms, 8);
    ld_put(&fields, ld_minus(now_ms, line->tick_applied_ms + ROUNDING_MS), 8);
    ld_put(&fields, !line->keeps, 1);
    ld_op_add(ops, &(ld_op){.code = LD_OP_TICK, .value = ld_view(&fields), .id = line->process});
    ld_buf_free(&fields);
}

void ld_timeline_add_ask(const ld_timeline *line, uint64_t now_ms, ld_buf *ops)
{
    ld_op_add(ops, &(ld_op){.code = LD_OP_ASK, .wait_ms = now_ms, .id = line->process});
}

static void take_answer(ld_timeline *line, uint64_t answer_ms, uint64_t now_ms)
{
    if (answer_ms < ld_timeline_high(line, line->own_ask_ms)) {
        line->high = (ld_reading){answer_ms, line->own_ask_ms};
    }
    line->known = true;
    line->own_ask_ms = 0;
    line->answered_generation = line->generation;
    line->answered_ms = now_ms;
}

bool ld_timeline_tick(ld_timeline *line, const ld_op *op, uint64_t now_ms, uint64_t *seen_ms)
{
    ld_reader fields = {.rest = op->value};
    if (ld_get(&fields, 8) != line->sequence) {
        return false;
    }
    ld_reading made = {.line_ms = ld_get(&fields, 8)};
    made.own_ms = ld_get(&fields, 8);
    *seen_ms = ld_minus(made.line_ms, ld_get(&fields, 8));
    if (line->own_ask_ms) {
        take_answer(line, made.line_ms, now_ms);
    }
    if (ld_get(&fields, 1)) {
        bool own = op->id == line->process;
        enter_generation(line, line->generation + 1,
                         own ? made : (ld_reading){made.line_ms, now_ms});
        line->keeps = own;
        line->known |= own;
    }
    raise_low(line, made.line_ms, now_ms);
    line->sequence++;
    line->ticked_ms = made.line_ms;
    line->asked = false;
    line->keeper = op->id;
    line->keeper_gone = false;
    line->ticks++;
    line->tick_applied_ms = now_ms;
    return true;
}

void ld_timeline_ask(ld_timeline *line, const ld_op *op)
{
    line->sequence++;
    line->asked = true;
    line->keeper_gone |= op->id != line->keeper && (uint8_t)op->id == (uint8_t)line->keeper;
    if (op->id == line->process) {
        line->own_ask_ms = op->wait_ms;
    }
}

uint64_t ld_timeline_stamp(ld_timeline *line, uint64_t stamp_ms, uint64_t now_ms)
{
    if (!line->generation) {
        return 0;
    }
    raise_low(line, stamp_ms, now_ms);
    return ld_max(stamp_ms, line->ticked_ms);
}

void ld_timeline_save(const ld_timeline *line, uint64_t now_ms, ld_buf *buf)
{
    ld_put(buf, line->sequence, 8);
    ld_put(buf, line->generation, 8);
    ld_put(buf, line->ticked_ms, 8);
    ld_put(buf, line->asked, 1);
    ld_put(buf, ld_timeline_low(line, now_ms), 8);
}

void ld_timeline_load(ld_timeline *line, uint64_t now_ms, ld_reader *reader)
{
    line->sequence = ld_get(reader, 8);
    uint64_t generation = ld_get(reader, 8);
    line->ticked_ms = ld_get(reader, 8);
    line->asked = ld_get(reader, 1) != 0;
    uint64_t reached_ms = ld_get(reader, 8);
    if (generation != line->generation) {
        enter_generation(line, generation, (ld_reading){reached_ms, now_ms});
    }
    raise_low(line, reached_ms, now_ms);
    line->tick_applied_ms = now_ms;
    line->own_ask_ms = 0; /* under Mencius, a snapshot may be from before it */
}
