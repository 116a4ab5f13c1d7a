-- Three commits, with an empty line between them. This one sets up.
CREATE TABLE notes (id int PRIMARY KEY, body text);
CREATE TABLE tags (name text);
INSERT INTO tags VALUES ('a');
CREATE TABLE accounts (id int PRIMARY KEY, name text UNIQUE);
CREATE TABLE secrets (id int PRIMARY KEY, account int REFERENCES accounts ON DELETE CASCADE);
CREATE TABLE mail (id int PRIMARY KEY, name text REFERENCES accounts (name) ON DELETE CASCADE);
INSERT INTO accounts VALUES (7, 'ann'), (8, 'cy'), (9, 'di'), (10, 'ed');
INSERT INTO secrets VALUES (1, 7), (2, 8);
INSERT INTO mail VALUES (1, 'di'), (2, 'cy');
CREATE TABLE events (id int, state text, body text, PRIMARY KEY (id, state)) PARTITION BY LIST (state);
CREATE TABLE events_open PARTITION OF events FOR VALUES IN ('open');
CREATE TABLE events_rest PARTITION OF events DEFAULT;
INSERT INTO events VALUES (1, 'open', 'old');
CREATE TABLE renumbered (id int PRIMARY KEY);
INSERT INTO renumbered VALUES (1);
CREATE TABLE loose (id int PRIMARY KEY, account int, body text);
CREATE TABLE legacy (account int);
INSERT INTO loose VALUES (1, 10, 'old'), (2, 99, 'old');
INSERT INTO legacy VALUES (99);
ALTER TABLE loose ADD FOREIGN KEY (account) REFERENCES accounts NOT VALID;
ALTER TABLE legacy ADD FOREIGN KEY (account) REFERENCES accounts NOT VALID;
CREATE TABLE box (id int PRIMARY KEY, body text);
CREATE TABLE lids (box int REFERENCES box);
INSERT INTO box VALUES (1, 'old');
CREATE TABLE links (id int PRIMARY KEY, target regclass);
INSERT INTO links VALUES (1, 'notes'), (2, 'notes');
CREATE TABLE animals (name text);
CREATE TABLE cats () INHERITS (animals);
CREATE TABLE kittens () INHERITS (cats);
INSERT INTO kittens VALUES ('tom');

-- The bad write.
INSERT INTO notes VALUES (1, 'bad'), (2, 'bad');
INSERT INTO tags VALUES ('a');
DELETE FROM accounts WHERE id < 10;
UPDATE events SET state = 'closed';
UPDATE renumbered SET id = 101;
DELETE FROM loose WHERE id = 1;
UPDATE loose SET body = 'bad';
DROP TABLE legacy;
UPDATE box SET body = 'bad';
DELETE FROM links WHERE id = 1;
UPDATE links SET target = 'tags';
DELETE FROM animals;

-- The later writes.
ALTER TABLE notes ADD note text, ADD mark text DEFAULT 'new';
UPDATE notes SET note = 'later' WHERE id = 1;
ALTER TABLE tags ADD note text;
UPDATE tags SET note = 'later' WHERE ctid = '(0,1)';
INSERT INTO accounts VALUES (7, 'bob'), (19, 'di');
DELETE FROM accounts WHERE id = 10;
UPDATE events SET body = 'later';
UPDATE renumbered SET id = 102;
ALTER TABLE box ADD note text;
UPDATE box SET note = 'later';
