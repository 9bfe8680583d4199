/* Alters a sound handshake, which must then be refused with a cause that is fit for a log. */
#include "tests/rdma/greeting.h"

#include <assert.h>
#include <sodium.h>
#include <string.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* The input is runs of noise: two bytes of position, one of length, and the bytes. */
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    uint8_t noise[RS_TURN_DONE * RS_RECORD_BYTES] = {0};
    while (size > 3) {
        size_t at = data[0] | (size_t)data[1] << 8;
        size_t length = data[2] < size - 3 ? data[2] : size - 3;
        for (size_t i = 0; i < length; i++) {
            noise[(at + i) % sizeof noise] ^= data[3 + i];
        }
        data += 3 + length;
        size -= 3 + length;
    }
    struct greeting greeting;
    greeting_init(&greeting, 1);
    const char *cause = greeting_play(&greeting, noise);
    assert((cause == NULL) == sodium_is_zero(noise, sizeof noise));
    for (const char *at = cause; at && *at; at++) {
        assert(*at >= ' ' && *at <= '~');
    }
    uint8_t record[RS_RECORD_BYTES];
    if (cause) {
        rs_handshake_farewell(&greeting.ends[1], record);
    }
    return 0;
}
