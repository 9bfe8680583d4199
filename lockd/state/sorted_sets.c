/* The operations on sorted sets. */
#include <ctype.h>
#include <errno.h>
#include <math.h>
#include <stdlib.h>

#include "lockd/state/types.h"

#define MAX_NUMBER 512 /* bytes of a score in decimal */

enum { NX = 1, XX = 2, GT = 4, LT = 8, CH = 16, INCR = 32 };

/* One end of a range of scores. */
typedef struct bound {
    double score;
    bool open;
} bound;

typedef struct listing {
    bool by_score;
    bool reversed;
    bool with_scores;
    int64_t offset;
    int64_t limit; /* below 0 for none */
} listing;

/* A bound may be empty, start with spaces or overflow, as in Redis. A score is `strict`. */
static bool parse_number(ld_bytes word, bool strict, double *number)
{
    char text[MAX_NUMBER] = "";
    if (word.size >= sizeof text) {
        return false;
    }
    ld_copy(text, word);
    char *end = NULL;
    errno = 0;
    *number = strtod(text, &end);
    if (!strict) {
        return !*end && !isnan(*number);
    }
    return word.size > 0 && end == text + word.size && !isspace((unsigned char)text[0]) &&
           !isnan(*number) && !(errno == ERANGE && (isinf(*number) || *number == 0));
}

static bool parse_bound(const ld_target *t, ld_bytes word, bound *end)
{
    end->open = word.size > 0 && word.data[0] == '(';
    if (parse_number(ld_after(word, end->open), false, &end->score)) {
        return true;
    }
    ld_out_error(t->out, "ERR min or max is not a float");
    return false;
}

static int compare_ranks(const void *left, const void *right)
{
    const ld_item *a = *(ld_item *const *)left;
    const ld_item *b = *(ld_item *const *)right;
    if (a->score != b->score) {
        return a->score < b->score ? -1 : 1;
    }
    return ld_compare(ld_item_name(a), ld_item_name(b));
}

void ld_sorted_set_rank_all(ld_collection *collection)
{
    for (size_t i = 0; i < collection->items.count; i++) {
        ld_row_insert(&collection->ranked, i, collection->items.at[i]);
    }
    if (collection->ranked.count > 1) {
        qsort(collection->ranked.at, collection->ranked.count, sizeof(ld_item *), compare_ranks);
    }
}

/* The item's place among the ranked, or the one that it would get. */
static size_t rank_of(const ld_row *ranked, ld_item *item)
{
    size_t rank = 0;
    for (size_t end = ranked->count; rank < end;) {
        size_t middle = (rank + end) / 2;
        if (compare_ranks(&ranked->at[middle], &item) < 0) {
            rank = middle + 1;
        } else {
            end = middle;
        }
    }
    return rank;
}

static size_t count_below(const ld_target *t, double score, bool or_equal)
{
    size_t count = 0;
    for (size_t end = ld_item_count(t); count < end;) {
        size_t middle = (count + end) / 2;
        double found = t->key->collection->ranked.at[middle]->score;
        if (found < score || (or_equal && found == score)) {
            count = middle + 1;
        } else {
            end = middle;
        }
    }
    return count;
}

/* Finds the ranks between two scores, or replies with an error. */
static bool find_scores(const ld_target *t, ld_bytes least, ld_bytes most, ld_range *range)
{
    bound low;
    bound high;
    if (!parse_bound(t, least, &low) || !parse_bound(t, most, &high) || !ld_has_type(t)) {
        return false;
    }
    range->to = count_below(t, high.score, !high.open);
    range->from = ld_min(count_below(t, low.score, low.open), range->to);
    return true;
}

static bool take_scores(ld_target *t, ld_range *range)
{
    ld_bytes least = ld_take_word(t);
    return find_scores(t, least, ld_take_word(t), range);
}

static void unrank(const ld_target *t, ld_item *item)
{
    ld_row *ranked = &t->key->collection->ranked;
    size_t rank = rank_of(ranked, item);
    ld_row_cut(ranked, (ld_range){rank, rank + 1});
}

static unsigned take_add_options(ld_target *t)
{
    static const char *const names[] = {"nx", "xx", "gt", "lt", "ch", "incr"};
    unsigned options = t->op->code == LD_OP_ZINCRBY ? INCR : 0;
    while (t->word_count > 0) {
        ld_target peek = *t;
        ld_bytes word = ld_take_word(&peek);
        size_t i = 0;
        while (i < LD_COUNT(names) && !ld_is(word, names[i])) {
            i++;
        }
        if (i == LD_COUNT(names)) {
            break;
        }
        options |= 1U << i;
        *t = peek;
    }
    return options;
}

/* Returns NULL, or what is wrong with the options and the pairs that follow them. */
static const char *add_problem(ld_target pairs, unsigned options)
{
    if (pairs.word_count == 0 || pairs.word_count % 2) {
        return LD_SYNTAX_ERROR;
    }
    if (options & NX && options & XX) {
        return "ERR XX and NX options at the same time are not compatible";
    }
    if (__builtin_popcount(options & (NX | GT | LT)) > 1) {
        return "ERR GT, LT, and/or NX options at the same time are not compatible";
    }
    if (options & INCR && pairs.word_count > 2) {
        return "ERR INCR option supports a single increment-element pair";
    }
    for (double score = 0; pairs.word_count > 0; ld_take_word(&pairs)) {
        if (!parse_number(ld_take_word(&pairs), true, &score)) {
            return "ERR value is not a valid float";
        }
    }
    return NULL;
}

typedef enum change { SKIPPED, KEPT, MOVED, ADDED, NOT_A_NUMBER } change;

static change add_one(ld_target *t, unsigned options, double *score)
{
    size_t place = 0;
    parse_number(ld_take_word(t), true, score);
    ld_bytes name = ld_take_word(t);
    ld_item *item = ld_item_find(t, name, &place);
    change made = item ? MOVED : ADDED;
    if (options & (item ? NX : XX)) {
        return SKIPPED;
    }
    if (item) {
        *score += options & INCR ? item->score : -0.0;
        if (isnan(*score)) {
            return NOT_A_NUMBER;
        }
        if ((options & GT && *score <= item->score) || (options & LT && *score >= item->score)) {
            return SKIPPED;
        }
        if (*score == item->score) {
            return KEPT;
        }
        unrank(t, item);
    } else {
        ld_create(t);
        item = ld_item_add(t->run->store, t->key->collection, place, name, ld_text(""));
    }
    ld_row *ranked = &t->key->collection->ranked;
    item->score = *score + 0.0; /* which turns -0 into 0 */
    ld_row_insert(ranked, rank_of(ranked, item), item);
    return made;
}

static void add(ld_target *t)
{
    unsigned options = take_add_options(t);
    const char *problem = add_problem(*t, options);
    if (problem) {
        ld_out_error(t->out, "%s", problem);
        return;
    }
    if (!ld_has_type(t) || (!(options & XX) && !ld_has_room(t, t->word_count / 2))) {
        return;
    }
    int64_t counts[NOT_A_NUMBER + 1] = {0};
    double score = 0;
    while (t->word_count > 0) {
        counts[add_one(t, options, &score)]++;
    }
    if (counts[ADDED] || counts[MOVED]) {
        ld_touch(t);
    }
    if (!(options & INCR)) {
        ld_out_integer(t->out, counts[ADDED] + (options & CH ? counts[MOVED] : 0));
    } else if (counts[NOT_A_NUMBER]) {
        ld_out_error(t->out, "ERR resulting score is not a number (NaN)");
    } else if (counts[SKIPPED]) {
        ld_out_null(t->out);
    } else {
        ld_out_double(t->out, score);
    }
}

/* One pass over each row, however many go. No score is a NaN, so that marks them. */
static void remove_ranks(ld_target *t, ld_range range)
{
    ld_collection *set = t->key->collection;
    size_t kept = 0;
    for (size_t i = range.from; i < range.to; i++) {
        set->ranked.at[i]->score = NAN;
    }
    ld_row_cut(&set->ranked, range);
    for (size_t i = 0; i < set->items.count; i++) {
        if (isnan(set->items.at[i]->score)) {
            ld_item_free(t->run->store, set, set->items.at[i]);
        } else {
            set->items.at[kept++] = set->items.at[i];
        }
    }
    ld_row_cut(&set->items, (ld_range){kept, set->items.count});
    ld_touch(t);
}

static void count_or_remove_scores(ld_target *t)
{
    ld_range range;
    if (!take_scores(t, &range)) {
        return;
    }
    ld_out_integer(t->out, (int64_t)(range.to - range.from));
    if (t->op->code == LD_OP_ZREMRANGEBYSCORE && range.from < range.to) {
        remove_ranks(t, range);
    }
}

static bool take_listing_options(ld_target *t, listing *how)
{
    bool any_kind = t->op->code == LD_OP_ZRANGE;
    while (t->word_count > 0) {
        ld_bytes word = ld_take_word(t);
        if (ld_is(word, "withscores")) {
            how->with_scores = true;
        } else if (ld_is(word, "limit") && t->word_count >= 2) {
            if (!ld_take_integer(t, &how->offset) || !ld_take_integer(t, &how->limit)) {
                return false;
            }
        } else if (any_kind && !how->reversed && ld_is(word, "rev")) {
            how->reversed = true;
        } else if (any_kind && !how->by_score && ld_is(word, "byscore")) {
            how->by_score = true;
        } else {
            ld_out_error(t->out, LD_SYNTAX_ERROR);
            return false;
        }
    }
    if (how->by_score || how->limit == -1) {
        return true;
    }
    ld_out_error(t->out, LD_SYNTAX_ERROR
                 ", LIMIT is only supported in combination with either BYSCORE or BYLEX");
    return false;
}

/* Takes the two ends. `*range` counts in the order of the listing. */
static bool take_listed(ld_target *t, const listing *how, ld_range *range)
{
    if (!how->by_score) {
        int64_t first = 0;
        int64_t last = 0;
        if (!ld_take_integer(t, &first) || !ld_take_integer(t, &last) || !ld_has_type(t)) {
            return false;
        }
        *range = ld_range_of(first, last, ld_item_count(t));
        return true;
    }
    ld_bytes ends[2];
    ends[how->reversed] = ld_take_word(t);
    ends[!how->reversed] = ld_take_word(t);
    if (!find_scores(t, ends[0], ends[1], range)) {
        return false;
    }
    if (how->reversed) {
        *range = (ld_range){ld_item_count(t) - range->to, ld_item_count(t) - range->from};
    }
    range->from += ld_min((uint64_t)how->offset, range->to - range->from);
    range->to = range->from + ld_min((uint64_t)how->limit, range->to - range->from);
    return true;
}

static void list(ld_target *t)
{
    listing how = {.by_score = t->op->code == LD_OP_ZRANGEBYSCORE,
                   .reversed = t->op->code == LD_OP_ZREVRANGE,
                   .limit = -1};
    ld_target options = *t;
    ld_range range;
    ld_take_word(&options);
    ld_take_word(&options);
    if (!take_listing_options(&options, &how) || !take_listed(t, &how, &range)) {
        return;
    }
    ld_out_array(t->out, (range.to - range.from) * (how.with_scores && !t->out.resp3 ? 2 : 1));
    for (size_t i = range.from; i < range.to && t->out.buf; i++) {
        const ld_row *ranked = &t->key->collection->ranked;
        const ld_item *item = ranked->at[how.reversed ? ranked->count - 1 - i : i];
        if (how.with_scores && t->out.resp3) {
            ld_out_array(t->out, 2);
        }
        ld_out_bulk(t->out, ld_item_name(item));
        if (how.with_scores) {
            ld_out_double(t->out, item->score);
        }
    }
}

static void get_score(ld_target *t)
{
    size_t place = 0;
    const ld_item *item = ld_item_find(t, ld_take_word(t), &place);
    if (item) {
        ld_out_double(t->out, item->score);
    } else {
        ld_out_null(t->out);
    }
}

void ld_sorted_set_run(ld_target *t)
{
    switch (t->op->code) {
    case LD_OP_ZADD:
    case LD_OP_ZINCRBY:
        add(t);
        break;
    case LD_OP_ZREM:
        if (ld_has_type(t)) {
            ld_remove_named(t, unrank);
        }
        break;
    case LD_OP_ZSCORE:
        if (ld_has_type(t)) {
            get_score(t);
        }
        break;
    case LD_OP_ZCARD:
        if (ld_has_type(t)) {
            ld_out_integer(t->out, (int64_t)ld_item_count(t));
        }
        break;
    case LD_OP_ZCOUNT:
    case LD_OP_ZREMRANGEBYSCORE:
        count_or_remove_scores(t);
        break;
    default:
        list(t);
    }
}
