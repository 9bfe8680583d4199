/* The patterns of KEYS, SCAN and PSUBSCRIBE. */
#include "lockd/base/glob.h"

static unsigned char take(ld_bytes *pattern)
{
    unsigned char first = (unsigned char)pattern->data[0];
    *pattern = ld_after(*pattern, 1);
    return first;
}

static bool take_if(ld_bytes *pattern, char wanted)
{
    return pattern->size > 0 && pattern->data[0] == wanted && take(pattern);
}

/* Takes what follows a "[". */
static bool take_class(ld_bytes *pattern, unsigned char byte)
{
    bool negated = take_if(pattern, '^');
    bool listed = false;
    while (pattern->size > 0 && !take_if(pattern, ']')) {
        bool quoted = pattern->size > 1 && take_if(pattern, '\\');
        unsigned char from = take(pattern);
        unsigned char to =
            !quoted && pattern->size > 1 && take_if(pattern, '-') ? take(pattern) : from;
        listed |= byte >= ld_min(from, to) && byte <= ld_max(from, to);
    }
    return listed != negated;
}

/* Takes the part that stands for one byte, and returns whether that may be `byte`. */
static bool take_part(ld_bytes *pattern, unsigned char byte)
{
    if (take_if(pattern, '[')) {
        return take_class(pattern, byte);
    }
    if (take_if(pattern, '?')) {
        return true;
    }
    if (pattern->size > 1) {
        take_if(pattern, '\\');
    }
    return pattern->size > 0 && take(pattern) == byte;
}

/* Only the last star ever needs to take more, so there is no recursion. */
bool ld_glob_matches(ld_bytes pattern, ld_bytes text)
{
    ld_bytes after_star = {0};
    size_t star_end = 0;
    for (size_t at = 0; at < text.size;) {
        if (take_if(&pattern, '*')) {
            after_star = pattern;
            star_end = at;
        } else if (take_part(&pattern, (unsigned char)text.data[at])) {
            at++;
        } else if (after_star.data) {
            pattern = after_star;
            at = ++star_end;
        } else {
            return false;
        }
    }
    while (pattern.size > 0 && pattern.data[0] == '*') {
        take(&pattern);
    }
    return pattern.size == 0;
}
