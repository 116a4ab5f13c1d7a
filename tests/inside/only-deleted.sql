CREATE TABLE users (id int PRIMARY KEY, email text UNIQUE);
CREATE TABLE orders (id int PRIMARY KEY, user_id int REFERENCES users ON DELETE CASCADE);
CREATE TABLE mail (id int PRIMARY KEY, email text REFERENCES users (email) ON UPDATE CASCADE);
CREATE TABLE tags (name text);
CREATE TABLE reloaded (id int PRIMARY KEY, body text);
CREATE TABLE dropped AS SELECT 1 AS id;
CREATE TABLE scratch (id serial PRIMARY KEY, body text);
INSERT INTO scratch (body) VALUES ('a');
INSERT INTO users VALUES (1, 'a'), (2, 'b'), (3, 'c'), (4, 'd'), (5, 'e');
INSERT INTO orders VALUES (1, 1), (2, 2), (3, 3);
INSERT INTO mail VALUES (1, 'd'), (2, 'd');
INSERT INTO tags VALUES ('a'), ('a'), ('b');
INSERT INTO reloaded VALUES (1, 'a'), (2, 'b');

DELETE FROM orders; DELETE FROM mail WHERE id = 1; DELETE FROM users WHERE id < 3;
-- Of the parents, one loses its key to a new row, one gets another key, and one loses its address to another.
INSERT INTO users VALUES (2, 'other'), (6, 'good'); INSERT INTO orders VALUES (5, 6);
UPDATE users SET id = 103 WHERE id = 3;
UPDATE users SET email = 'renamed' WHERE id = 4; UPDATE users SET email = 'd' WHERE id = 5;
DELETE FROM tags WHERE name = 'a'; UPDATE tags SET name = 'c'; INSERT INTO tags VALUES ('good');
TRUNCATE reloaded; INSERT INTO reloaded VALUES (1, 'new'), (3, 'new');
UPDATE scratch SET body = 'b'; ALTER SEQUENCE scratch_id_seq RESTART;
ALTER TABLE users ADD note text; CREATE TABLE made AS SELECT 1 AS id; DROP TABLE dropped;
