# Format, static analysis, warnings under both compilers, and the rules between folders.

SOURCE_FILES = $(shell find * .ci \( -name build -o -name node_modules -o -name corpus \
	-o -name __pycache__ \) -prune -o -type f -print)
C_FILES = $(filter %.c %.h,$(SOURCE_FILES))
# $(call starting_with,REGEX): the files whose first line matches
starting_with = $(shell awk 'FNR == 1 && /$(1)/ { print FILENAME } { nextfile }' $(SOURCE_FILES))
SHELL_FILES = $(call starting_with,^.(!.*sh$$| shellcheck))
PYTHON_FILES = $(sort $(filter %.py,$(SOURCE_FILES)) $(call starting_with,^.!.*python))

LINTS := lint-format lint-shell lint-python lint-gcc lint-clang
.PHONY: lint format every-object $(LINTS)

lint:
	scripts/setup lint
	$(MAKE) $(PARALLEL) --keep-going --output-sync=line $(LINTS)
	echo "lint: clean"

format:
	clang-format -i $(C_FILES)

lint-format:
	clang-format --dry-run --Werror $(C_FILES)

lint-shell:
	shellcheck $(SHELL_FILES)

lint-python:
	/usr/bin/python3 -m flake8 --max-line-length 100 $(PYTHON_FILES)
	MYPYPATH=soft-roce /usr/bin/python3 -m mypy --strict --scripts-are-modules \
		--ignore-missing-imports --no-error-summary --cache-dir build/mypy \
		$(filter-out tests/%,$(PYTHON_FILES))

lint-gcc:
	$(MAKE) VARIANT=lint-gcc CC=gcc WERROR=1 every-object
	scripts/check-layers build/lint-gcc/obj

# clang-tidy runs as part of compiling, so it gets each file's flags and skips what is unchanged.
check_lint-clang = clang-tidy --quiet $< -- -std=c11 -fno-caret-diagnostics $(RS_CPPFLAGS) \
	$(CPPFLAGS) $(filter -I% -D%,$(RS_CFLAGS))
lint-clang:
	$(MAKE) VARIANT=lint-clang CFLAGS=-O0 WERROR=1 every-object

ifneq ($(filter lint-%,$(VARIANT)),)
every-object: $(call objects,$(filter %.c,$(C_FILES)))
endif
