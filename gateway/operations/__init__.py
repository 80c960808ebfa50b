"""Operations: cancels, payment changes, redeems and top-ups, sent under the guard as orders are."""
