# Builds Ringstar. Each part adds its programs and tests in a file under mk/.
#
#   make            the libraries and the commands, in build/
#   make demo       install what is missing, then show a cluster at work
#   make test       install what is missing, then run every test
#   make lint, fuzz, chaos, soak, coverage, install, uninstall, deb, clean
#
# VARIANT=asan|tsan|fuzz|coverage builds the same targets, instrumented, under build/VARIANT/.
# WERROR=1 makes warnings errors. V=1 shows every command.

VARIANT ?=
B := build$(if $(VARIANT),/$(VARIANT))

CFLAGS ?= -O2 -g
variant_asan := -O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer
variant_tsan := -O1 -fsanitize=thread
variant_fuzz := $(variant_asan) -fsanitize=fuzzer-no-link
variant_coverage := -O0 --coverage
ifneq ($(filter fuzz lint-clang,$(VARIANT)),)
override CC := clang
endif

MAKEFLAGS += --no-print-directory
ifneq ($(V),1)
.SILENT:
say = $(info $() $() $(1) $(2))
endif
# For a sub-make: use every core, unless the caller has chosen.
PARALLEL = $(if $(filter -j%,$(MAKEFLAGS)),,-j$(shell nproc))

RS_CPPFLAGS := -D_GNU_SOURCE -Iinclude -iquote .
RS_CFLAGS := -std=c11 -pthread -fPIC -fvisibility=hidden -Wall -Wextra -Wconversion \
	$(if $(WERROR),-Werror) $(CFLAGS) $(variant_$(VARIANT))
LINK = $(call say,LD,$@)$(CC) $(RS_CFLAGS) $(LDFLAGS) -o $@ $(filter %.o,$^) $(filter %.a,$^)

# $(call objects,SOURCES)
objects = $(patsubst %.c,$(B)/obj/%.o,$(1))

PROTOCOL_OBJECTS := $(call objects,$(wildcard core/*.c lease/*.c mencius/*.c parallel/*.c flair/*.c \
	replica/*.c client/*.c))
RDMA_OBJECTS := $(call objects,$(wildcard os/*.c rdma/*.c))
LIB_OBJECTS := $(PROTOCOL_OBJECTS) $(RDMA_OBJECTS) \
	$(call objects,$(wildcard runtime/*.c store/*.c))
LIB_LIBS := -lrdmacm -libverbs -lnuma -lsodium -luring

.PHONY: all clean
.DELETE_ON_ERROR:
.SECONDARY:
all: $(B)/libringstar.a

# If the compiler fails, a missing package is the likeliest cause: say which.
$(B)/obj/%.o: %.c
	$(call say,CC,$@)
	@mkdir -p $(@D)
	$(CC) $(RS_CPPFLAGS) $(CPPFLAGS) $(RS_CFLAGS) -MMD -MP -c $< -o $@ || \
		{ scripts/setup --check build; exit 1; }
	$(check_$(VARIANT))

$(B)/libringstar.a: $(LIB_OBJECTS)
	$(call say,AR,$@)
	@mkdir -p $(@D)
	rm -f $@
	$(AR) rcs $@ $^

clean:
	rm -rf build

# A part names its suites in these, and each is run as a target. The files that read what the parts
# have set come last.
TEST_SUITES :=
SOAK_SUITES :=
COVERAGE_SUITES :=
LAST := mk/fuzz.mk mk/test.mk
include $(filter-out $(LAST),$(sort $(wildcard mk/*.mk))) $(LAST)

-include $(shell find $(B)/obj -name '*.d' 2>/dev/null)
