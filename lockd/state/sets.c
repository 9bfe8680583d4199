/* The operations on sets. */
#include "lockd/state/types.h"

static void add(ld_target *t)
{
    if (!ld_has_room(t, t->word_count)) {
        return;
    }
    int64_t added = 0;
    while (t->word_count > 0) {
        added += ld_item_put(t, ld_take_word(t), ld_text(""));
    }
    if (added) {
        ld_touch(t);
    }
    ld_out_integer(t->out, added);
}

void ld_set_run(ld_target *t)
{
    size_t place = 0;
    if (!ld_has_type(t)) {
        return;
    }
    switch (t->op->code) {
    case LD_OP_SADD:
        add(t);
        break;
    case LD_OP_SREM:
        ld_remove_named(t, NULL);
        break;
    case LD_OP_SCARD:
        ld_out_integer(t->out, (int64_t)ld_item_count(t));
        break;
    case LD_OP_SISMEMBER:
        ld_out_integer(t->out, ld_item_find(t, ld_take_word(t), &place) != NULL);
        break;
    default:
        ld_out_set(t->out, ld_item_count(t));
        ld_out_names(t, (ld_range){0, ld_item_count(t)});
    }
}
