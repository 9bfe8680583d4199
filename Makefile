# Builds Ringstar. Each part adds its programs and tests in a file under mk/.
#
# VARIANT=asan|tsan|fuzz|coverage builds the same targets, instrumented, under build/VARIANT/.
# WERROR=1 makes warnings errors.

VARIANT ?=
B := build$(if $(VARIANT),/$(VARIANT))

CFLAGS ?= -O2 -g
variant_asan := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
variant_tsan := -O1 -fsanitize=thread
variant_fuzz := $(variant_asan) -fsanitize=fuzzer-no-link
variant_coverage := -O0 --coverage
ifeq ($(VARIANT),fuzz)
CC := clang
endif

RS_CPPFLAGS := -D_GNU_SOURCE -Iinclude -iquote .
RS_CFLAGS := -std=c11 -pthread -fPIC -fvisibility=hidden -Wall -Wextra -Wconversion \
	$(if $(WERROR),-Werror) $(CFLAGS) $(variant_$(VARIANT))
LINK = $(CC) $(RS_CFLAGS) $(LDFLAGS) -o $@ $(filter %.o,$^) $(filter %.a,$^)

# $(call objects,SOURCES)
objects = $(patsubst %.c,$(B)/obj/%.o,$(1))

PROTOCOL_OBJECTS := $(call objects,$(wildcard core/*.c lease/*.c mencius/*.c runtime/replica/*.c))
RDMA_OBJECTS := $(call objects,$(wildcard rdma/*.c))
LIB_OBJECTS := $(PROTOCOL_OBJECTS) $(RDMA_OBJECTS) \
	$(call objects,$(wildcard runtime/*.c runtime/store/*.c))
LIB_LIBS := -lrdmacm -libverbs -lnuma -lsodium

.PHONY: all clean
.DELETE_ON_ERROR:
.SECONDARY:
all: $(B)/libringstar.a

$(B)/obj/%.o: %.c
	@mkdir -p $(@D)
	$(CC) $(RS_CPPFLAGS) $(CPPFLAGS) $(RS_CFLAGS) -MMD -MP -c $< -o $@

$(B)/libringstar.a: $(LIB_OBJECTS)
	rm -f $@
	$(AR) rcs $@ $^

clean:
	rm -rf build

# A part names its suites here; `make test` runs each as a target.
TEST_SUITES :=
include $(filter-out mk/test.mk,$(sort $(wildcard mk/*.mk))) $(wildcard mk/test.mk)

-include $(shell find $(B)/obj -name '*.d' 2>/dev/null)
