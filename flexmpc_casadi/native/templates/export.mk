CFLAGS = -O2 -std=c99 -Wall -Wextra
EXAMPLES = $(basename $(wildcard *_example.c))

all: $(EXAMPLES)

%_example: %_example.c %.c %.h
	$(CC) $(CFLAGS) -o $@ $*_example.c $*.c -lm

.PHONY: all
